"""Taking files in."""

from edges_archive._archive._base import Base


class Ingesting(Base):
    pass
