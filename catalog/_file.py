"""``catalog.duckdb``: the catalog as a file, for stock DuckDB clients."""

import contextlib
import itertools
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from edges_archive.store._files import disk
from edges_archive.store._journal import BrokenSealError, Head, State, seal, unseal
from edges_archive.store._support import file_sha256, one_line

if TYPE_CHECKING:
    from edges_archive.store._tables import Column

CATALOG = "catalog.duckdb"
NOTE = "catalog.note"
_ROWS_AT_ONCE = 2048

_log = logging.getLogger("edges_archive")


class _Note(msgspec.Struct, forbid_unknown_fields=True):
    """The commit that the catalog shows, and its hash, which is empty while it is replaced."""

    head: Head
    catalog_sha256: str


def noted_head(root: Path) -> Head | None:
    """Return the commit that the catalog was last built for: a second witness to the journal."""
    note = _read_note(root)
    return note.head if note else None


def is_current(root: Path, state: State) -> bool:
    """Say whether the catalog was built for this state, without reading it."""
    note = _read_note(root)
    is_noted = note and note.catalog_sha256 and note.head.sha256 == state.head_sha256
    return bool(is_noted) and (root / CATALOG).is_file()


def faults(root: Path) -> dict[str, str]:
    """Return what is wrong with the catalog or its note, by name. Being behind is no fault."""
    # The note is always the first to be written.
    has_catalog = (root / CATALOG).exists()
    try:
        note, _ = unseal(root / NOTE, _Note)
    except BrokenSealError as error:
        return {} if error.cause == "is missing" and not has_catalog else {NOTE: error.cause}
    try:
        if not note.catalog_sha256 or file_sha256(root / CATALOG) == note.catalog_sha256:
            return {}
        cause = "does not match its recorded SHA-256"
    except FileNotFoundError:
        cause = "is missing"
    # Unless a writer replaced it meanwhile.
    return {CATALOG: cause} if _read_note(root) == note else {}


def refresh(root: Path, state: State) -> None:
    """Bring the catalog up to date. The commits are safe already, so failing is only a warning."""
    if is_current(root, state):
        return
    try:
        rebuild(root, state)
    except OSError as error:
        _log.warning("%s is behind, until 'verify --repair': %s", root / CATALOG, one_line(error))


def rebuild(root: Path, state: State) -> None:
    """Write a new catalog and rename it into place, so that open readers are not disturbed."""
    with disk.scratch_path(root) as temporary:
        write_catalog(root, state, temporary)
        disk.sync(temporary)
        sha256 = file_sha256(temporary)
        _write_note(root, state, "")
        # A client that wrote to the old file and died leaves a log that DuckDB would replay.
        (root / f"{CATALOG}.wal").unlink(missing_ok=True)
        disk.move_into_place(temporary, root / CATALOG)
    disk.sync(root)
    _write_note(root, state, sha256)


def _read_note(root: Path) -> _Note | None:
    try:
        return unseal(root / NOTE, _Note)[0]
    except (BrokenSealError, OSError):
        return None


def _write_note(root: Path, state: State, sha256: str) -> None:
    disk.write_atomic(root, NOTE, seal(_Note(Head(state.sequence, state.head_sha256), sha256)))
    disk.sync(root)


def write_catalog(root: Path, state: State, target: Path) -> None:
    """Write a catalog whose views name files from ``root``. Equal states give equal bytes."""
    import duckdb

    from edges_archive.catalog._catalog import new_connection
    from edges_archive.catalog._sql import literal

    try:
        with new_connection() as connection, _plainly_named(root) as base:
            connection.execute(
                f"SET threads = 1; ATTACH {literal(str(target))} AS catalog "
                "(TYPE duckdb, STORAGE_VERSION 'v1.0.0', BLOCK_SIZE 262144); USE catalog"
            )
            _fill(connection, state, base)
            connection.execute("USE memory; DETACH catalog")
    except duckdb.Error as error:
        raise OSError(f"{target}: {one_line(error)}") from None
    finally:
        target.with_name(target.name + ".wal").unlink(missing_ok=True)


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """Yield a way to a folder that DuckDB's search path, a list of patterns, can hold."""
    if set(",*?[").isdisjoint(str(folder)):
        yield folder
        return
    with tempfile.TemporaryDirectory() as elsewhere:
        Path(elsewhere, "archive").symlink_to(folder.resolve(), target_is_directory=True)
        yield Path(elsewhere, "archive")


def _fill(connection: Any, state: State, base: Path) -> None:
    from edges_archive.catalog._records import Records
    from edges_archive.catalog._sql import MACROS, identifier, literal, rows_query
    from edges_archive.catalog._tables import create_statement
    from edges_archive.catalog._views import relations

    # A view is bound as it is made, so DuckDB must find its files.
    connection.execute(f"SET file_search_path = {literal(str(base))}")
    opening = ["BEGIN", "CREATE SCHEMA history", "CREATE SCHEMA internal", *MACROS]
    connection.execute(";".join(opening))
    for name, item in relations(state, "").items():
        quoted = identifier(name)
        if isinstance(item, Records):
            connection.execute(create_statement(item))
            rows = iter(item.rows(state))
            while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
                connection.execute(f"INSERT INTO {quoted} {rows_query(item.columns, batch)}")
        else:
            connection.execute(f"CREATE VIEW {quoted} AS {item.sql}")
        kind = "TABLE" if isinstance(item, Records) else "VIEW"
        statements = [f"COMMENT ON {kind} {quoted} IS {literal(item.meaning)}"]
        statements += [
            f"COMMENT ON COLUMN {quoted}.{identifier(c.name)} IS {literal(_comment(c))}"
            for c in (item.columns if "." not in name else ())
        ]
        connection.execute(";".join(statements))
    connection.execute("COMMIT")


def _comment(column: "Column") -> str:
    return f"{column.meaning} [{column.unit}]" if column.unit else column.meaning
