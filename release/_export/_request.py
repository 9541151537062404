"""What a user asks to export."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from edges_archive.store._support import ArchiveError, suggest

ExportFormat = Literal["original", "csv", "ecsv", "fits", "votable", "gsh5", "legacy"]


@dataclass(frozen=True)
class ExportRequest:
    """What to export, and how. ``Archive.export`` describes each field."""

    format: ExportFormat
    run: str | None = None
    view: str | None = None
    query: str | None = None
    where: str | None = None
    band_mhz: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        formats = get_args(ExportFormat)
        if self.format not in formats:
            raise ArchiveError(f"no format {self.format!r}; {suggest(self.format, formats)}")
        if self.query and (self.run or self.view or self.where or self.band_mhz):
            raise ArchiveError("a query stands alone: give no run, view, where or band with it")
        if self.format == "original" and (self.view or self.query or self.band_mhz):
            raise ArchiveError("originals are chosen by a run, or by where over the view files")
        if self.band_mhz and not -math.inf < self.band_mhz[0] <= self.band_mhz[1] < math.inf:
            raise ArchiveError(f"the band {self.band_mhz} MHz must go from low to high")

    @property
    def condition(self) -> str:
        """The user's condition, which a comment at its end cannot reach out of."""
        if not self.where:
            return "true"
        return f"({self.where}\n)"
