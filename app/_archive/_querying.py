"""Looking at an archive: SQL, status and lineage."""

from typing import TYPE_CHECKING

from edges_archive._archive._base import Base

if TYPE_CHECKING:
    import pyarrow as pa
    import sqlalchemy as sa

    from edges_archive.catalog import Lineage, Status


class Querying(Base):
    def sql(self, query: str) -> "pa.Table":
        """Return the result of one SQL statement that only reads, as an Arrow table."""
        with self._catalog().query(query) as result:
            return result.to_arrow_table()

    def engine(self) -> "sa.Engine":
        """Return a read-only SQLAlchemy engine. Each new connection sees the latest commit."""
        from edges_archive.catalog import engine

        return engine(self._catalog)

    def status(self) -> "Status":
        """Return what the archive holds."""
        from edges_archive.catalog import status_of

        title = f"{'Release' if self._store.is_release else 'Archive'} {self.path}"
        return status_of(self._catalog(), self._store.state(), title)

    def lineage(self, run: str) -> "Lineage":
        """Return the steps, settings and raw files behind a run: ``name`` or ``name@version``."""
        from edges_archive.catalog import lineage_of

        state = self._store.state()
        return lineage_of(state, state.find_run(run))
