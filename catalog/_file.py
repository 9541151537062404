"""``catalog.duckdb``: the catalog as a file, for stock DuckDB clients."""

import contextlib
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edges_archive.store import _disk
from edges_archive.store._errors import one_line
from edges_archive.store._hashes import file_sha256
from edges_archive.store._state import State

if TYPE_CHECKING:
    from edges_archive.store._schema import Column

CATALOG = "catalog.duckdb"
# "<hash of the journal's head> <hash of the catalog>": tells a stale catalog from a damaged one.
NOTE = "catalog.note"

_log = logging.getLogger("edges_archive")


def noted_sha256(root: Path, state: State) -> str | None:
    """Return the hash that the catalog must have, or None if it is behind the journal."""
    try:
        head, _, sha256 = (root / NOTE).read_text("ascii").strip().rpartition(" ")
    except (OSError, UnicodeDecodeError):
        return None
    return sha256 if head == state.head_sha256 and sha256 else None


def refresh(root: Path, state: State) -> None:
    """Bring the catalog up to date. The commits are safe already, so failing is only a warning."""
    if noted_sha256(root, state) and (root / CATALOG).is_file():
        return
    try:
        rebuild(root, state)
    except OSError as error:
        _log.warning("%s is behind, until 'verify --repair': %s", root / CATALOG, one_line(error))


def rebuild(root: Path, state: State) -> None:
    """Write a new catalog and rename it into place, so that open readers are not disturbed."""
    with _disk.scratch_path(root) as temporary:
        write_catalog(root, state, temporary)
        _disk.sync(temporary)
        sha256 = file_sha256(temporary)
        (root / NOTE).unlink(missing_ok=True)
        _disk.move_into_place(temporary, root / CATALOG)
    _disk.sync(root)
    _disk.write_atomic(root, NOTE, f"{state.head_sha256} {sha256}\n".encode())


def write_catalog(root: Path, state: State, target: Path, prefix: str = "") -> None:
    """Write a catalog whose views name files as ``prefix`` and their path under ``root``.

    ``root`` must end with ``prefix``. Equal states give equal bytes.
    """
    import duckdb

    from edges_archive.catalog._catalog import new_connection
    from edges_archive.catalog._sql import literal

    base = root.parents[prefix.count("/") - 1] if prefix else root
    try:
        with new_connection() as connection, _without_commas(base) as base:
            connection.execute(
                f"SET threads = 1; ATTACH {literal(str(target))} AS catalog "
                "(TYPE duckdb, STORAGE_VERSION 'v1.0.0', BLOCK_SIZE 262144); USE catalog"
            )
            _fill(connection, state, prefix, base)
            connection.execute("USE memory; DETACH catalog")
    except duckdb.Error as error:
        raise OSError(f"{target}: {one_line(error)}") from None
    finally:
        target.with_name(target.name + ".wal").unlink(missing_ok=True)


@contextlib.contextmanager
def _without_commas(folder: Path) -> Iterator[Path]:
    """Yield a way to a folder that DuckDB's comma-separated search path can hold."""
    if "," not in str(folder):
        yield folder
        return
    with tempfile.TemporaryDirectory() as elsewhere:
        Path(elsewhere, "archive").symlink_to(folder.resolve(), target_is_directory=True)
        yield Path(elsewhere, "archive")


def _fill(connection: Any, state: State, prefix: str, base: Path) -> None:
    from edges_archive.catalog._records import Records
    from edges_archive.catalog._sql import MACROS, identifier, literal, rows_query, unglobbed
    from edges_archive.catalog._tables import create_statements
    from edges_archive.catalog._views import relations

    # A view is bound as it is made, so DuckDB must find its files.
    connection.execute(f"SET file_search_path = {literal(unglobbed(str(base)))}")
    statements = ["BEGIN", "CREATE SCHEMA history", "CREATE SCHEMA internal", *MACROS]
    for name, item in relations(state, prefix).items():
        quoted = identifier(name)
        if isinstance(item, Records):
            statements += create_statements(item)
            statements += [f"INSERT INTO {quoted} {rows_query(item.columns, item.rows(state))}"]
        else:
            statements += [f"CREATE VIEW {quoted} AS {item.sql}"]
        kind = "TABLE" if isinstance(item, Records) else "VIEW"
        statements += [f"COMMENT ON {kind} {quoted} IS {literal(item.meaning)}"]
        statements += [
            f"COMMENT ON COLUMN {quoted}.{identifier(c.name)} IS {literal(_comment(c))}"
            for c in (item.columns if "." not in name else ())
        ]
    connection.execute(";".join([*statements, "COMMIT"]))


def _comment(column: "Column") -> str:
    return f"{column.meaning} [{column.unit}]" if column.unit else column.meaning
