"""Following each selected night through a run's steps, to its final verdict."""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from edges_archive.catalog._nights.reading import NightFiles, SpectrumLabel
from edges_archive.catalog._nights.records import NightFacts, RunNight, StoredNights
from edges_archive.catalog._nights.rows import (
    StepProducts,
    add_flag_reason,
    add_spectrum,
    calibrate_products,
    left_out_night,
    new_night,
    night_id_of,
    note_facts,
    note_sources,
    noted_reasons,
    raw_night,
    reject,
    rms_of,
)
from edges_archive.catalog._nights.sources import SourceNames
from edges_archive.catalog._views import (
    SELECT_STEP,
    SPECTRA,
    blob_name,
    has_raw_nights,
    products_of_step,
)
from edges_archive.store._journal import Blob, Run, RunKey, State, label
from edges_archive.store._support import make_id

_Listed = TypeVar("_Listed")

# Raise this when the rows change, so that those in caches are worked out again.
_RULES_VERSION = "2"
# So that going through thousands of runs does not hold all their nights in memory.
_MOST_RUNS_REMEMBERED = 50


@dataclass(frozen=True)
class _FilesOfNight:
    """The stored files that tell of a raw night. Each list has one file, or none."""

    selections: list[Blob]
    with_rms: list[Blob]
    spectra: list[Blob]

    def names(self) -> list[str]:
        """Return their names. A later file's time replaces that of the cycles."""
        return [blob_name(blob) for blob in (*self.selections, *self.with_rms, *self.spectra)]


def _key_of_run(run: Run) -> str:
    """Return an id that changes with anything that a run's nights depend on."""
    left_out = msgspec.json.encode(run.bindings.left_out).decode()
    products = (product_id for step in run.steps for product_id in step.products)
    views = (view for step in run.steps for view in step.views)
    return make_id(_RULES_VERSION, label(run), left_out, *views, *products)


class NightVerdicts:
    """Works out the nights of an archive's runs, and remembers what it has read.

    ``cached`` gives what the cache holds for the run of a name, whichever version that was.
    """

    def __init__(
        self, state: State, files: NightFiles, cached: Callable[[str], StoredNights | None]
    ) -> None:
        self._state = state
        self._files = files
        self._cached = cached
        self._facts: dict[str, NightFacts] = {}
        self._done: dict[RunKey, StoredNights] = {}
        self._last_nightly = StoredNights("", [], {})

    def nights(self, run: Run) -> list[RunNight]:
        """Return a run's nights, in time order."""
        return self.stored(run).nights

    def stored(self, run: Run) -> StoredNights:
        """Return a run's nights in the form that the cache keeps."""
        key = (run.run, run.version)
        if key not in self._done:
            if len(self._done) >= _MOST_RUNS_REMEMBERED:
                self._done.clear()
                self._files.forget()
            self._done[key] = self._work_out(run)
        return self._done[key]

    def _work_out(self, run: Run) -> StoredNights:
        run_key = _key_of_run(run)
        parent = str(run.origin.get("parent", "")).partition("@")[0]
        for name in (run.run, parent):
            earlier = self._cached(name)
            if earlier is not None and earlier.run_key == run_key:
                return earlier
            if earlier is not None:
                self._facts |= earlier.facts

        steps = self._steps_after_selecting(run)
        facts: dict[str, NightFacts] = {}
        nights: list[RunNight] = []
        is_raw = has_raw_nights(self._state, run)
        if is_raw:
            nights = self._raw_nights(run, steps, facts)
        elif steps:
            nights = self._spectrum_nights(run, steps)
        nights += [left_out_night(night, is_raw) for night in run.bindings.left_out]
        nights.sort(key=lambda night: (night.night, night.night_id))
        return StoredNights(run_key, nights, facts)

    def _steps_after_selecting(self, run: Run) -> list[StepProducts]:
        """Return the run's steps from ``select`` on, up to the one that merges the nights."""
        steps: list[StepProducts] = []
        for step in run.steps:
            if not step.products or not (steps or step.name == SELECT_STEP):
                continue
            products = products_of_step(self._state, step)
            first = products[0]
            function = self._state.steps[first.step_id].function
            is_merged = first.night is None and "rows_left" in first.notes
            is_merged &= not first.notes.get("by_night")
            if function == "average_nights" or is_merged:
                break
            steps.append(StepProducts(step.name, function, step.views, products))
        return steps

    # Nights that the run made from cycles

    def _raw_nights(
        self, run: Run, steps: list[StepProducts], used_facts: dict[str, NightFacts]
    ) -> list[RunNight]:
        nightly = [step for step in steps if step.products[0].night is not None]
        key = make_id(
            msgspec.json.encode(run.bindings.seasons).decode(),
            *(view for step in nightly for view in step.views),
            *(product.product_id for step in nightly for product in step.products),
        )
        # The parts of a bootstrap differ only in their steps across nights.
        if self._last_nightly.run_key != key:
            facts: dict[str, NightFacts] = {}
            self._last_nightly = StoredNights(
                key, self._after_own_steps(run, nightly, facts), facts
            )
        used_facts |= self._last_nightly.facts
        nights = {night.night: copy.copy(night) for night in self._last_nightly.nights}

        across = [step for step in steps if step.products[0].night is None]
        self._apply_steps(across, nights, by_date=True)
        self._note_rms(across, nights, by_date=True)
        return list(nights.values())

    def _after_own_steps(
        self, run: Run, steps: list[StepProducts], used_facts: dict[str, NightFacts]
    ) -> list[RunNight]:
        """Return raw nights as they are before any step across nights."""
        chains: dict[str, list[StepProducts]] = defaultdict(list)
        for step in steps:
            for product in step.products:
                if product.night is not None:
                    one = StepProducts(step.name, step.function, step.views, [product])
                    chains[product.night].append(one)

        files = {night: self._files_of(chain) for night, chain in chains.items()}
        self._read_facts(files.values())
        sources = SourceNames(self._state, run)
        nights = {}
        for night, chain in chains.items():
            nights[night] = raw_night(night, chain)
            note_sources(nights[night], sources, calibrate_products(chain))
            for name in files[night].names():
                used_facts[name] = self._facts[name]
                note_facts(nights[night], self._facts[name])
        return list(nights.values())

    def _files_of(self, chain: list[StepProducts]) -> _FilesOfNight:
        with_rms = self._rms_blobs(chain)
        # A file that gives the RMS gives the time too.
        spectra = [] if with_rms else self._blobs(chain, SPECTRA)[-1:]
        return _FilesOfNight(self._blobs(chain, "selections"), with_rms, spectra)

    def _read_facts(self, nights: Collection[_FilesOfNight]) -> None:
        """Read the stored files whose facts are not known yet.

        Files are named by their content, so a new threshold leaves most of them known.
        """

        def unknown(blobs: Iterable[list[Blob]]) -> list[Blob]:
            return [blob for blob in _flattened(blobs) if blob_name(blob) not in self._facts]

        selections = unknown(night.selections for night in nights)
        with_rms = unknown(night.with_rms for night in nights)
        spectra = unknown(night.spectra for night in nights)
        spans = self._files.spans(selections)
        # A file of several rows is in LST bins, or of single cycles, and has no one time or RMS.
        figures = self._files.rms_values([b for b in (*with_rms, *spectra) if b.rows == 1])

        self._facts |= {
            blob_name(blob): NightFacts() for blob in (*selections, *with_rms, *spectra)
        }
        for name, span in spans.items():
            self._facts[name] = NightFacts(
                time_utc=span.mean_utc.isoformat(),
                start_lst_hours=span.start_lst_hours,
                end_lst_hours=span.end_lst_hours,
            )
        for name, (figure, *_) in figures.items():
            if figure.lst_bin_hours is None and figure.time_utc is not None:
                self._facts[name] = NightFacts(figure.time_utc.isoformat(), rms_k=rms_of(figure))

    # Nights that the run took as spectra: imported ones, or those of other runs

    def _spectrum_nights(self, run: Run, steps: list[StepProducts]) -> list[RunNight]:
        nights: dict[str, RunNight] = {}
        sources = SourceNames(self._state, run)
        for spectrum in self._labels(steps[0]):
            night_id = night_id_of(spectrum, by_date=False)
            if night_id is None or spectrum.night is None:
                continue
            if night_id not in nights:
                nights[night_id] = new_night(spectrum.night.isoformat(), night_id)
            add_spectrum(nights[night_id], spectrum)

        self._inherit(run, nights.values())
        for product in calibrate_products(steps):
            step = StepProducts("", "calibrate", [], [product])
            for spectrum in self._labels(step):
                if night := nights.get(night_id_of(spectrum, by_date=False) or ""):
                    note_sources(night, sources, [product])
        self._apply_steps(steps, nights, by_date=False)
        self._note_rms(steps, nights, by_date=False)
        return list(nights.values())

    def _inherit(self, run: Run, nights: Iterable[RunNight]) -> None:
        """Give the nights that came from other runs the cycles and calibrations they had there."""
        earlier: dict[str | None, RunNight] = {}
        for key in dict.fromkeys((one.run, one.version) for one in run.bindings.run_nights):
            lender = self._state.runs.get(key) or self._state.retracted_runs.get(key)
            if lender is not None and self._state.born[key].sequence < self._born(run):
                earlier |= {night.time_utc: night for night in self.nights(lender)}
        for night in nights:
            if before := earlier.get(night.time_utc):
                night.n_selected, night.n_kept = before.n_selected, before.n_kept
                night.receiver, night.antenna_s11 = before.receiver, before.antenna_s11
                night.start_lst_hours = before.start_lst_hours
                night.end_lst_hours = before.end_lst_hours
                night.flag_reasons = before.flag_reasons

    # Steps whose products hold many nights

    def _apply_steps(
        self, steps: list[StepProducts], nights: Mapping[str, RunNight], *, by_date: bool
    ) -> None:
        """Reject each night at the first step that leaves nothing of it."""
        for step in steps:
            spectra = self._labels(step)
            present = {night_id_of(spectrum, by_date) for spectrum in spectra}
            if not present <= nights.keys():
                # A plug-in has merged or relabelled the nights.
                return
            alive = {night_id_of(s, by_date) for s in spectra if s.has_good_channel}
            # Manual flags make a product only where they match, so absence says nothing.
            judged = present if step.function == "manual_flags" or not spectra else nights.keys()
            reasons = noted_reasons(step.products)
            for night_id, night in nights.items():
                given = reasons.get(night_id) or reasons.get(night.night)
                add_flag_reason(night, given)
                if night_id in judged and night_id not in alive:
                    reject(night, step.name, given)

    def _note_rms(
        self, steps: list[StepProducts], nights: Mapping[str, RunNight], *, by_date: bool
    ) -> None:
        for figures in self._files.rms_values(self._rms_blobs(steps)).values():
            for figure in figures:
                night = nights.get(night_id_of(figure, by_date) or "")
                if night is not None:
                    night.rms_k = rms_of(figure)

    def _rms_blobs(self, steps: list[StepProducts]) -> list[Blob]:
        """Return the verdicts of the last ``night_rms``, or else the nightly models."""
        judged = [step for step in steps if step.function == "night_rms"]
        if judged:
            return self._blobs(judged[-1:], "night_flags")
        return self._blobs([step for step in steps if "night_models" in step.views], SPECTRA)

    def _labels(self, step: StepProducts) -> list[SpectrumLabel]:
        blobs = self._blobs([step], SPECTRA)
        rows_left = sum(product.notes.get("rows_left", 0) for product in step.products)
        all_good = rows_left == sum(blob.rows for blob in blobs)
        return _flattened(self._files.labels(blobs, all_good=all_good).values())

    def _blobs(self, steps: Sequence[StepProducts], table: str) -> list[Blob]:
        blobs = [blob for step in steps for product in step.products for blob in product.blobs]
        return [b for b in blobs if b.table == table and b.path not in self._state.omitted]

    def _born(self, run: Run) -> int:
        return self._state.born[run.run, run.version].sequence


def _flattened(lists: Iterable[list[_Listed]]) -> list[_Listed]:
    return [item for items in lists for item in items]
