"""How filters turn a statistic into a verdict. A judge's keywords are its filter's settings."""

from collections.abc import Callable

import numpy as np

from edges_archive.analysis._basics import Bools, Floats


def below(default: float) -> Callable[..., Bools]:
    """Return a judge that keeps only values below a threshold."""

    def judge(measure: Floats, *, threshold: float = default) -> Bools:
        return measure >= threshold

    return judge


def within(measure: Floats, *, low: float | None = None, high: float | None = None) -> Bools:
    """Keep values from ``low`` to ``high``, both included."""
    least, most = -np.inf if low is None else low, np.inf if high is None else high
    return (measure < least) | (measure > most)


def is_set(measure: Floats) -> Bools:
    """Reject rows that were marked with a 1."""
    return measure > 0
