"""Filling in one row of ``run_nights``, from the notes and the spectra of a run's steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime

from edges_archive.catalog._nights.reading import SpectrumFigure, SpectrumLabel
from edges_archive.catalog._nights.records import NightFacts, RunNight
from edges_archive.catalog._nights.sources import SourceNames
from edges_archive.catalog._views import (
    NIGHT_ID_FORMAT,
)
from edges_archive.store._journal import LeftOutNight, Product

# The step that gathers the verdicts of a raw night's cycle filters.
_SELECTION_STEP = "selection"


@dataclass(frozen=True)
class StepProducts:
    """A step of a run, with its products: for every night, or for one."""

    name: str
    function: str
    views: list[str]
    products: list[Product]


def night_id_of(spectrum: SpectrumLabel | SpectrumFigure, by_date: bool) -> str | None:
    """Return ``night_id`` as the views of results give it."""
    if spectrum.night is None:
        return None
    if by_date or spectrum.lst_bin_hours is not None:
        return spectrum.night.isoformat()
    if spectrum.time_utc is None:
        return None
    return spectrum.time_utc.strftime(NIGHT_ID_FORMAT)


def new_night(night: str, night_id: str) -> RunNight:
    """Return a night that nothing has rejected yet."""
    yday = date.fromisoformat(night).strftime("%Y:%j")
    return RunNight(night=night, yday=yday, time_utc=None, night_id=night_id)


def left_out_night(left_out: LeftOutNight, is_raw: bool) -> RunNight:
    """Return a night that was selected, but had no calibration."""
    night = new_night(left_out.night, left_out.night)
    if not is_raw and left_out.time_utc:
        night.night_id = datetime.fromisoformat(left_out.time_utc).strftime(NIGHT_ID_FORMAT)
    night.time_utc = left_out.time_utc or None
    night.n_selected = left_out.n_selected
    night.kept, night.reason = False, left_out.reason
    return night


def raw_night(date_text: str, chain: list[StepProducts]) -> RunNight:
    """Return a raw night as its own steps leave it. Their notes say what each left."""
    night = new_night(date_text, date_text)
    cycles_left: Mapping[str, int] = {}
    for step in chain:
        if step.name == _SELECTION_STEP:
            notes = step.products[0].notes
            night.n_selected, night.n_kept = notes.get("cycles"), notes.get("kept")
            cycles_left = notes.get("left", {})
    for step in chain:
        notes = step.products[0].notes
        given = None
        if "reasons" in notes:
            given = noted_reasons(step.products).get(date_text)
            add_flag_reason(night, given)
        if cycles_left.get(step.name) == 0 or notes.get("rows_left") == 0:
            reject(night, step.name, given)
    return night


def add_spectrum(night: RunNight, spectrum: SpectrumLabel) -> None:
    """Count one selected spectrum, or one of its LST bins, towards a night."""
    if night.time_utc is None and spectrum.time_utc is not None:
        night.time_utc = spectrum.time_utc.isoformat()
    if spectrum.n_integrations is not None and math.isfinite(spectrum.n_integrations):
        night.n_selected = night.n_kept = (night.n_selected or 0) + int(spectrum.n_integrations)
    if spectrum.lst_bin_hours is None:
        night.start_lst_hours = spectrum.start_lst_hours
        night.end_lst_hours = spectrum.end_lst_hours


def calibrate_products(steps: list[StepProducts]) -> list[Product]:
    """Return the products of the ``calibrate`` steps among these."""
    return [product for step in steps if step.function == "calibrate" for product in step.products]


def note_sources(night: RunNight, sources: SourceNames, calibrated: list[Product]) -> None:
    """Name the receiver and the antenna sweep of the last calibration of a night."""
    if calibrated:
        found = sources.of_night(night.night, calibrated[-1])
        night.receiver, night.antenna_s11 = found.receiver, found.antenna_s11


def note_facts(night: RunNight, facts: NightFacts) -> None:
    """Take in what one stored file tells of a night."""
    night.time_utc = facts.time_utc or night.time_utc
    if facts.rms_k is not None:
        night.rms_k = facts.rms_k
    if facts.start_lst_hours is not None:
        night.start_lst_hours, night.end_lst_hours = facts.start_lst_hours, facts.end_lst_hours


def rms_of(figure: SpectrumFigure) -> float | None:
    """Return a whole night's RMS; None for that of an LST bin, or for one that is not finite."""
    if figure.lst_bin_hours is not None or figure.value is None or not math.isfinite(figure.value):
        return None
    return figure.value


def noted_reasons(products: list[Product]) -> dict[str, str]:
    """Return the reasons that a step noted for its flags, by ``night_id``."""
    reasons = {}
    for product in products:
        noted = product.notes.get("reasons")
        if not isinstance(noted, dict):
            continue
        for night_id, given in noted.items():
            if isinstance(given, list):
                given = "; ".join(map(str, given))
            reasons[night_id] = str(given)
    return reasons


def add_flag_reason(night: RunNight, given: str | None) -> None:
    """Add the reason for a flag that touches a night, once."""
    if given and night.flag_reasons is None:
        night.flag_reasons = given
    elif given and night.flag_reasons and given not in night.flag_reasons:
        night.flag_reasons += f"; {given}"


def reject(night: RunNight, step: str, given: str | None) -> None:
    """Reject a night, unless an earlier step has."""
    if not night.kept:
        return
    night.kept = False
    night.reason = step
    if given:
        night.reason += f": {given}"
