"""The checkpoint's tables and every statement on them, declared with SQLAlchemy Core.

The tables say what exists at one commit, and where in the journal each entry is. The entries
themselves stay in the journal, which keeps the checkpoint small enough to hash at every use.
"""

from sqlalchemy import (
    Boolean,
    Column,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    bindparam,
    delete,
    func,
    literal_column,
    select,
    update,
)
from sqlalchemy.dialects import sqlite
from sqlalchemy.schema import CreateIndex, CreateTable
from sqlalchemy.sql import ClauseElement

_METADATA = MetaData()
_ORDER_ADDED = literal_column("rowid", Integer)


def _location() -> list[Column[int]]:
    """Return the columns that find some bytes in a record's file, and check them."""
    names = ("sequence", "start", "size", "crc32")
    return [Column(name, Integer, nullable=False) for name in names]


commits = Table(
    "commits",
    _METADATA,
    Column("sequence", Integer, primary_key=True),
    Column("time_utc", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("software", Text, nullable=False),
    Column("format_version", Integer, nullable=False),
    Column("sha256", Text, nullable=False),
    Column("bytes", Integer, nullable=False),
)
# Stretches of consecutive entries about raw files, flags, assignments and retractions.
inputs = Table("inputs", _METADATA, *_location())
steps = Table("steps", _METADATA, Column("step_id", Text, primary_key=True), *_location())
products = Table(
    "products",
    _METADATA,
    Column("product_id", Text, primary_key=True),
    Column("step_id", Text, nullable=False),
    Column("night", Text),
    Column("work_key", Text, nullable=False),
    Column("first_sequence", Integer, nullable=False),
    *_location(),
    Index("products_by_step", "step_id", "night"),
    Index("products_by_work", "work_key", "night"),
)
runs = Table(
    "runs",
    _METADATA,
    Column("run", Text, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("recipe", Text, nullable=False),
    Column("origin", Text, nullable=False),
    Column("is_retracted", Boolean, nullable=False),
    *_location(),
)
omitted = Table(
    "omitted",
    _METADATA,
    Column("path", Text, primary_key=True),
    Column("reason", Text, nullable=False),
)
# Every stored file that was ever named. A hash of its path takes a sixth of the room.
sizes = Table(
    "sizes",
    _METADATA,
    Column("path_hash", Integer, primary_key=True),
    Column("bytes", Integer, nullable=False),
)


def _where(table: Table) -> list[Column[int]]:
    return [table.c[column.name] for column in _location()]


def _upsert(table: Table, kept: str = "") -> ClauseElement:
    """Insert a row, or replace that of its key in place, all but the column ``kept``."""
    insert = sqlite.insert(table)
    changed = [c.name for c in table.columns if not c.primary_key and c.name != kept]
    return insert.on_conflict_do_update(
        index_elements=list(table.primary_key),
        set_={name: insert.excluded[name] for name in changed},
    )


def _statements() -> dict[str, ClauseElement]:
    is_run = (runs.c.run == bindparam("name")) & (runs.c.version == bindparam("number"))
    is_product = products.c.product_id == bindparam("product_id")
    on_night = products.c.night.is_not_distinct_from(bindparam("night"))
    in_order = select(products.c.product_id, products.c.work_key).order_by(_ORDER_ADDED)
    return {
        "add_commit": commits.insert(),
        "add_inputs": inputs.insert(),
        "add_step": _upsert(steps),
        "add_product": _upsert(products, kept="first_sequence"),
        "add_run": _upsert(runs),
        "add_omission": _upsert(omitted),
        "add_size": _upsert(sizes),
        "retract_run": update(runs).where(is_run).values(is_retracted=bindparam("is_retracted")),
        "end_omission": delete(omitted).where(omitted.c.path == bindparam("path")),
        "record_files": select(commits.c.sequence, commits.c.bytes, commits.c.sha256),
        "format_version": select(func.max(commits.c.format_version)),
        "commits": select(
            commits.c.sequence, commits.c.time_utc, commits.c.action, commits.c.software
        ).order_by(commits.c.sequence),
        "inputs": select(*_where(inputs)).order_by(_ORDER_ADDED),
        "omitted": select(omitted).order_by(_ORDER_ADDED),
        "step": select(*_where(steps)).where(steps.c.step_id == bindparam("step_id")),
        "product": select(*_where(products)).where(is_product),
        "first_sequence": select(products.c.first_sequence).where(is_product),
        "products_of_step": in_order.where(products.c.step_id == bindparam("key"), on_night),
        "products_of_work": in_order.where(products.c.work_key == bindparam("key"), on_night),
        "run": select(*_where(runs)).where(is_run),
        "runs": select(
            runs.c.run,
            runs.c.version,
            runs.c.recipe,
            runs.c.origin,
            runs.c.sequence,
            runs.c.is_retracted,
        ).order_by(_ORDER_ADDED),
        "size": select(sizes.c.bytes).where(sizes.c.path_hash == bindparam("path_hash")),
        "total_size": select(func.sum(sizes.c.bytes)),
    }


def compile_statements() -> dict[str, list[str]]:
    """Return each statement as SQLite's text, by name. "create" and "dump" have several."""
    dialect = sqlite.dialect(paramstyle="named")
    tables = _METADATA.sorted_tables
    indexes = sorted((index for table in tables for index in table.indexes), key=str)
    groups: dict[str, list[ClauseElement]] = {
        "create": [*map(CreateTable, tables), *map(CreateIndex, indexes)],
        "dump": [select(table).order_by(_ORDER_ADDED) for table in tables],
    }
    groups.update({name: [statement] for name, statement in _statements().items()})
    return {
        name: [str(statement.compile(dialect=dialect)) for statement in group]
        for name, group in groups.items()
    }
