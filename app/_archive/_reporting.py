"""Reports."""

from edges_archive._archive._base import Base


class Reporting(Base):
    pass
