"""The bias that a recipe's cuts on nights put into the fitted depth.

Mock nights are made from the run's own: each keeps its fitted foreground, and its residuals less
the mean of all nights, with a random sign. That leaves the real noise and takes out whatever the
nights share, the real dip included. A known dip is added, and the rest of the recipe runs on them
in memory, with and without each cut.
"""

import json
import math
from collections.abc import Mapping

import msgspec
import numpy as np
import pyarrow as pa

from edges_archive.analysis._basics import plain_by_name
from edges_archive.analysis.inference import (
    ALL_PARAMETERS,
    PARAMETERS,
    Signal,
    signal_of,
    why_unseen,
)
from edges_archive.analysis.pipeline._results import StoredRun
from edges_archive.analysis.pipeline._studies.design import refuse_too_many
from edges_archive.analysis.pipeline._studies.mock_nights import (
    MockFit,
    chain_of,
    fit_mock,
    night_numbers,
    optimum_of,
    real_nights,
)
from edges_archive.analysis.pipeline._studies.outcomes import (
    is_grid_fit,
    main_fits,
)
from edges_archive.analysis.pipeline._studies.study import (
    Findings,
    Study,
    VariationRow,
    store_study,
    study_name,
)
from edges_archive.store import Store
from edges_archive.store._files import arrow_schema
from edges_archive.store._support import Progress, RecipeError, SelectionError, one_line, suggest
from edges_archive.store._tables import TABLES

_DEFAULT_AMPLITUDE_K = 0.6


class BiasSettings(msgspec.Struct, frozen=True, kw_only=True):
    """What defines a measurement of bias. ``signal`` has settings as the step inject takes them."""

    draws: int
    seed: int
    max_rms_k: float
    signal: dict[str, float | str]


def measure_bias(
    store: Store,
    parent: StoredRun,
    *,
    draws: int,
    seed: int,
    max_rms_k: float,
    signal: Mapping[str, object],
    name: str | None,
    progress: Progress | None,
) -> Study:
    """Measure the bias of a run's cuts, and store it as a study."""
    if draws < 2 or seed < 0:
        raise RecipeError("a measurement of bias needs at least two draws, and a seed from 0 up")
    refuse_too_many(draws, "ask for fewer draws")
    name = study_name(parent, name, "bias")
    try:
        limit_k = float(plain_by_name("max_rms_k", max_rms_k))
        if not 0 < limit_k < math.inf:
            raise ValueError(f"max_rms_k must be positive, not {limit_k:g}")
        known = _known_signal(parent, signal)
    except (TypeError, ValueError) as error:
        raise RecipeError(one_line(error)) from None
    settings = BiasSettings(draws=draws, seed=seed, max_rms_k=limit_k, signal=known)
    findings = bias_findings(parent, settings, progress)
    return store_study(store, parent, name, "bias", msgspec.to_builtins(settings), findings)


def _known_signal(parent: StoredRun, given: Mapping[str, object]) -> dict[str, float | str]:
    """Return the signal to add, whose shape is by default the one that the run found."""
    choices = ("signal", *ALL_PARAMETERS)
    for key in given:
        if key not in choices:
            raise ValueError(f"a signal has no setting {key!r}; {suggest(key, choices)}")
    fits = main_fits(parent)
    if not any("amplitude_k" in fit.values for fit in fits.values()):
        raise ValueError(f"run {parent.label} fits no depth whose bias could be measured")
    if is_grid_fit(parent):
        fits = optimum_of(parent)
    found = next(iter(fits.values())).values
    # Of two shapes that have the fitted parameters, the one with more is meant.
    shapes = [shape for shape, keys in PARAMETERS.items() if set(keys) <= found.keys()]
    shape = max(shapes, key=lambda one: len(PARAMETERS[one]))
    signal = signal_of({**found, "signal": shape, "amplitude_k": _DEFAULT_AMPLITUDE_K, **given})
    for key in given:
        if key != "signal" and key not in PARAMETERS[signal.shape]:
            raise ValueError(f"{key} has no effect with signal = {signal.shape!r}; leave it out")
    return {"signal": signal.shape, **{k: getattr(signal, k) for k in PARAMETERS[signal.shape]}}


def bias_findings(parent: StoredRun, settings: BiasSettings, progress: Progress | None) -> Findings:
    """Run the draws, and return their mean for each choice of cuts."""
    chain = chain_of(parent)
    signal = signal_of(settings.signal)
    nights, noise_k = real_nights(parent, chain, settings.max_rms_k)
    if reason := why_unseen(signal, nights.freq_mhz[~nights.flagged.all(axis=0)]):
        raise RecipeError(reason)
    assert nights.model is not None
    sky_k = nights.model + signal.evaluate(nights.freq_mhz)
    night_of_row = night_numbers(nights)
    n_nights = int(night_of_row.max()) + 1
    choices = {"all cuts": chain.cuts}
    if len(chain.cuts) > 1:
        choices |= {f"{cut} alone": [cut] for cut in chain.cuts}
    choices["no cuts"] = []

    generator = np.random.default_rng(settings.seed)
    found: list[MockFit] = []
    failures: dict[str, str] = {}
    for draw in range(1, settings.draws + 1):
        if progress:
            progress("draws", draw - 1, settings.draws)
        signs = generator.choice([-1.0, 1.0], n_nights)[night_of_row]
        mock = nights.replace(data=sky_k + signs[:, None] * noise_k, model=None)
        for part, cuts in choices.items():
            try:
                found += fit_mock(chain, mock, cuts, part, draw)
            except ValueError as error:
                failures[part] = one_line(error).partition(";")[0]
    if not found:
        raise SelectionError(f"no draw has a result: {failures['no cuts']}")

    rows = []
    for position, (part, cuts) in enumerate(choices.items()):
        labels = VariationRow(
            kind="bias", position=position, part=part, settings=json.dumps({"cuts": cuts})
        )
        own = [one for one in found if one.part == part]
        rows += _mean_rows(labels, own, signal, settings.draws, failures.get(part))
    records = [msgspec.structs.asdict(one) for one in found]
    tables = {"bias_draws": pa.Table.from_pylist(records, arrow_schema(TABLES["bias_draws"]))}
    remarks = _remarks(rows, signal, settings, n_nights)
    return Findings(rows, tables, list(parent.run.steps[-1].products), remarks)


def _mean_rows(
    labels: VariationRow, draws: list[MockFit], signal: Signal, wanted: int, failure: str | None
) -> list[VariationRow]:
    """Return the mean of one part's draws in each LST bin, with the standard errors of the mean."""
    if not draws:
        return [msgspec.structs.replace(labels, n_nights=0, message=failure)]
    rows = []
    for hours in dict.fromkeys(one.lst_bin_hours for one in draws):
        own = [one for one in draws if one.lst_bin_hours == hours]
        row = msgspec.structs.replace(labels, lst_bin_hours=hours)
        row.amplitude_k, row.amplitude_error_k = _mean_and_error(own, "amplitude_k")
        row.centre_mhz, row.centre_error_mhz = _mean_and_error(own, "centre_mhz")
        row.width_mhz, row.width_error_mhz = _mean_and_error(own, "width_mhz")
        row.rms_k, _ = _mean_and_error(own, "rms_k")
        row.n_nights = round(sum(one.n_nights or 0 for one in own) / len(own))
        row.recovered_fraction = row.amplitude_k / signal.amplitude_k
        if len(own) < wanted:
            row.message = f"{wanted - len(own)} draws have no result: {failure or 'no fit'}"
        rows.append(row)
    return rows


def _mean_and_error(draws: list[MockFit], column: str) -> tuple[float, float]:
    values = np.array([getattr(one, column) for one in draws], float)
    if len(values) < 2:
        return float(values[0]), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _remarks(
    rows: list[VariationRow], signal: Signal, settings: BiasSettings, n_nights: int
) -> list[str]:
    lines = [
        f"Each row is the mean of {settings.draws} draws of {n_nights} mock nights around a known "
        f"depth of {signal.amplitude_k:g} K, with the error of that mean."
    ]
    for row in rows:
        if row.position == 0 and row.amplitude_k is not None and row.amplitude_error_k is not None:
            place = "" if row.lst_bin_hours is None else f" at LST {row.lst_bin_hours:g} h"
            bias_mk = 1e3 * (row.amplitude_k - signal.amplitude_k)
            lines.append(
                f"With all cuts{place}, the depth is off by {bias_mk:+.1f} "
                f"+- {1e3 * row.amplitude_error_k:.1f} mK."
            )
    return lines
