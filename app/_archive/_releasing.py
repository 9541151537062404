"""Building, checking and reproducing releases."""

from edges_archive._archive._base import Base


class Releasing(Base):
    pass
