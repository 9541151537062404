"""Measured values beside their targets."""

from collections.abc import Iterable
from dataclasses import dataclass

# Adding a day costs "about the same" if it costs at most this many times as much.
ABOUT_THE_SAME = 1.5


@dataclass(frozen=True)
class Figure:
    """A value that must be ``at_least`` or ``at_most`` something, or else is only reported."""

    name: str
    value: float
    unit: str = "times"
    at_least: float | None = None
    at_most: float | None = None
    aim: float | None = None
    note: str = ""

    @property
    def is_missed(self) -> bool:
        """Whether the value is on the wrong side of its limit. Falling short of an aim is not."""
        too_low = self.at_least is not None and not self.value >= self.at_least
        return too_low or (self.at_most is not None and not self.value <= self.at_most)

    def cells(self) -> tuple[str, ...]:
        """Return the figure's row of a table."""
        limits = (("at least", self.at_least), ("at most", self.at_most), ("aim", self.aim))
        target = ", ".join(f"{word} {limit:g}" for word, limit in limits if limit is not None)
        verdict = "MISSED" if self.is_missed else "met" if target else ""
        if self.aim is not None and not self.is_missed:
            verdict = "aim met" if self.value >= self.aim else "met, aim not"
        digits = 0 if self.value >= 100 else 1 if self.value >= 10 else 2
        return self.name, f"{self.value:,.{digits}f} {self.unit}", target, verdict, self.note


def table(figures: Iterable[Figure]) -> str:
    """Return figures as a Markdown table whose columns line up."""
    rows = [("Figure", "Measured", "Target", "Verdict", "From"), *(f.cells() for f in figures)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, tuple("-" * width for width in widths))
    padded = (" | ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"| {row} |" for row in padded)
