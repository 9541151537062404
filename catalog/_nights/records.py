"""The records that describe a run's nights."""

from msgspec import Struct


class RunNight(Struct, kw_only=True, array_like=True, gc=False):
    """One row of ``run_nights``, which describes each field. Dates and times are ISO text."""

    night: str
    yday: str
    time_utc: str | None
    night_id: str
    kept: bool = True
    reason: str | None = None
    n_selected: int | None = None
    n_kept: int | None = None
    rms_k: float | None = None
    start_lst_hours: float | None = None
    end_lst_hours: float | None = None
    receiver: str | None = None
    antenna_s11: str | None = None
    flag_reasons: str | None = None


class NightFacts(Struct, frozen=True, array_like=True, gc=False):
    """What one stored file tells of a raw night. It is kept, since opening files is slow."""

    time_utc: str | None = None
    start_lst_hours: float | None = None
    end_lst_hours: float | None = None
    rms_k: float | None = None


class StoredNights(Struct, frozen=True):
    """A run's nights as the cache keeps them. ``facts``, by file name, serve other runs too."""

    run_key: str
    nights: list[RunNight]
    facts: dict[str, NightFacts]
