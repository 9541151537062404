"""What spectra are: how far they are calibrated, and what their rows and counts mean."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

import msgspec

Level = Literal["power", "q", "approximate", "calibrated", "unknown"]
RowKind = Literal["cycle", "average", "unknown"]
CountKind = Literal["samples", "cycles", "weights", "unknown"]

# The correlation of channels 1, 2 and 3 apart behind the four-term Blackman-Harris window of the
# EDGES spectrometers.
EDGES_CORRELATION = (0.666, 0.192, 0.022)

LEVEL_WORDS: dict[Level, str] = {
    "power": "raw powers",
    "q": "the Dicke ratio Q",
    "approximate": "approximate temperatures",
    "calibrated": "calibrated temperatures",
    "unknown": "temperatures of unknown calibration",
}


@dataclass(frozen=True)
class Facts:
    """What spectra are, and what has been done to them.

    Readers set the facts from the file, and each step checks and updates them. A fact that is
    unknown is never a reason to refuse spectra.

    Parameters
    ----------
    level : {"power", "q", "approximate", "calibrated", "unknown"}
        How far the data are calibrated. "unknown" is for temperatures of which nothing is said.
    t_ns_k, t_load_k : float
        The constants of an approximate temperature, which is ``t_ns_k * Q + t_load_k``, in K.
    corrections : tuple of str
        The corrections that have been applied, in order, such as "beam factor".
    corrections_known : bool
        False if another program may have applied corrections that are not listed.
    rows : {"cycle", "average", "unknown"}
        Whether a row is one cycle or an average. `Spectra.span_hours` gives an average's length.
    lst_known : bool
        False for averages that have a time stamp, but do not say which LSTs they cover.
    counts : {"samples", "cycles", "weights", "unknown"}
        What ``nsamples`` counts. A sample is one raw channel of one cycle. With "cycles" it is
        the number of cycles averaged, whatever the width of a channel. "weights" are another
        program's, which compare only the channels of one row.
    correlation : tuple of float or None
        The correlation of the noise in channels 1, 2, ... apart, or None if it is not known.
    variance_factor : float
        The true variance over that which ``nsamples`` implies. It is above 1 once correlated
        channels have been binned.

    Raises
    ------
    ValueError
        If a fact has a value that is not listed here.

    Examples
    --------
    >>> print(Facts(level="calibrated", rows="average").corrected("beam factor"))
    calibrated temperatures, averaged, corrected for beam factor
    """

    level: Level = "unknown"
    t_ns_k: float = 1000.0
    t_load_k: float = 300.0
    corrections: tuple[str, ...] = ()
    corrections_known: bool = True
    rows: RowKind = "unknown"
    lst_known: bool = True
    counts: CountKind = "unknown"
    correlation: tuple[float, ...] | None = None
    variance_factor: float = 1.0

    def __post_init__(self) -> None:
        for name, choices in (("level", Level), ("rows", RowKind), ("counts", CountKind)):
            if getattr(self, name) not in get_args(choices):
                listed = ", ".join(get_args(choices))
                raise ValueError(f"{name} must be one of {listed}, not {getattr(self, name)!r}")
        if not (0 < self.t_ns_k < math.inf and math.isfinite(self.t_load_k)):
            raise ValueError("t_ns_k must be above 0 K, and t_load_k must be finite")
        # Plain, hashable values, so that equal facts are stored as equal text.
        for name in ("t_ns_k", "t_load_k", "variance_factor"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "corrections", tuple(self.corrections))
        if self.correlation is not None:
            object.__setattr__(self, "correlation", tuple(map(float, self.correlation)))

    def __str__(self) -> str:
        words = [LEVEL_WORDS[self.level]]
        if self.level == "approximate":
            words[0] += f" ({self.t_ns_k:g} K x Q + {self.t_load_k:g} K)"
        if self.rows == "cycle":
            words.append("a row per cycle")
        if self.rows == "average":
            words.append("averaged")
        if self.corrections:
            words.append("corrected for " + " and ".join(self.corrections))
        return ", ".join(words)

    def replace(self, **changes: Any) -> "Facts":
        """Return a copy with some facts changed.

        Parameters
        ----------
        **changes
            New values, named as the parameters of `Facts`.

        Returns
        -------
        Facts
            The changed copy.
        """
        return dataclasses.replace(self, **changes)

    def corrected(self, correction: str) -> "Facts":
        """Return the facts after one more correction.

        Parameters
        ----------
        correction : str
            Its name, such as "balun loss".

        Returns
        -------
        Facts
            A copy that lists the correction.

        Raises
        ------
        ValueError
            If the correction has been applied already.
        """
        if correction in self.corrections:
            raise ValueError(
                f"the spectra are already corrected for {correction}, and no correction can be "
                "applied twice; skip one of the two steps"
            )
        return self.replace(corrections=(*self.corrections, correction))


RAW_CYCLES = Facts(level="power", rows="cycle", counts="samples", correlation=EDGES_CORRELATION)
IMPORTED_NIGHTS = Facts(
    level="calibrated", corrections_known=False, rows="average", lst_known=False, counts="weights"
)
# What the data_unit of a GSH5 file says by itself.
FACTS_OF_GSH5_UNIT = {
    "power": RAW_CYCLES,
    "uncalibrated": Facts(level="q"),
    "uncalibrated_temp": Facts(level="approximate"),
    "temperature": Facts(level="calibrated", corrections_known=False),
}


def facts_to_json(facts: Facts) -> str:
    """Return facts as the text that tables and exported files hold."""
    return msgspec.json.encode(facts).decode()


def facts_from_json(text: str) -> Facts:
    """Return the facts that ``facts_to_json`` wrote."""
    try:
        return msgspec.json.decode(text, type=Facts)
    except msgspec.DecodeError as error:
        raise ValueError(f"the facts of the spectra cannot be read: {error}") from None


def facts_for_unit(facts: Facts, unit: str) -> Facts:
    """Return facts whose level agrees with the data's unit, which is always known."""
    if unit != "K" and facts.level != unit:
        return facts.replace(level=unit)
    if unit == "K" and facts.level in ("power", "q"):
        return facts.replace(level="unknown")
    return facts


def common_facts(first: Facts, second: Facts) -> Facts:
    """Return what is true of two sets of spectra together, refusing two that do not mix."""
    if first == second:
        return first
    changes: dict[str, object] = {}
    if "unknown" in (first.level, second.level):
        changes["level"] = "unknown"
    elif first.level != second.level or _scale_k(first) != _scale_k(second):
        raise ValueError(f"cannot combine {first} with {second}")
    corrections = tuple(dict.fromkeys((*first.corrections, *second.corrections)))
    same_corrections = set(first.corrections) == set(second.corrections)
    both_known = first.corrections_known and second.corrections_known
    changes["lst_known"] = first.lst_known and second.lst_known
    if first.rows != second.rows:
        changes["rows"] = "unknown"
    if (first.counts, first.variance_factor) != (second.counts, second.variance_factor):
        changes["counts"] = "unknown"
    if first.correlation != second.correlation:
        changes["correlation"] = None
    # A correction that only some rows have had is listed, so that none gets it twice.
    return first.replace(
        corrections=corrections, corrections_known=both_known and same_corrections, **changes
    )


def _scale_k(facts: Facts) -> tuple[float, float] | None:
    if facts.level == "approximate":
        return facts.t_ns_k, facts.t_load_k
    return None
