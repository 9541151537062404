"""Writing data out as files."""

from edges_archive._archive._base import Base


class Exporting(Base):
    pass
