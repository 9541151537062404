"""SQL over an archive."""

from typing import TYPE_CHECKING

from edges_archive._archive._base import Base

if TYPE_CHECKING:
    import pyarrow as pa
    import sqlalchemy as sa


class Querying(Base):
    def sql(self, query: str) -> "pa.Table":
        """Return the result of one SQL statement that only reads, as an Arrow table."""
        with self._catalog().query(query) as result:
            return result.to_arrow_table()

    def engine(self) -> "sa.Engine":
        """Return a read-only SQLAlchemy engine. Each new connection sees the latest commit."""
        from edges_archive.catalog._tables import engine

        return engine(self._catalog)
