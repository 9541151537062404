"""Naming the receiver calibration and the antenna sweep that a run calibrated with."""

import posixpath
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass

from edges_archive.catalog._views import SPECTRA
from edges_archive.store._journal import Product, Run, State, label


@dataclass(frozen=True)
class CalibrationSources:
    """What ``run_nights`` shows as ``receiver`` and ``antenna_s11``."""

    receiver: str | None = None
    antenna_s11: str | None = None


class SourceNames:
    """Names the inputs of one run's ``calibrate`` step."""

    def __init__(self, state: State, run: Run) -> None:
        self._state = state
        self._run = run
        self._names: dict[str, str] = {}
        self._assigned = {
            night: season.sources for season in run.bindings.seasons for night in season.nights
        }

    def of_night(self, night: str, calibrated: Product) -> CalibrationSources:
        """Return the sources of a night, given the product of its ``calibrate`` step."""
        names = {}
        for product in self._shared_inputs(calibrated):
            is_receiver = any(blob.table == "calibrations" for blob in product.blobs)
            names["receiver" if is_receiver else "antenna_s11"] = self._name(product)
        names |= self._assigned.get(night, {})
        return CalibrationSources(names.get("receiver"), names.get("antenna_s11"))

    def _shared_inputs(self, calibrated: Product) -> Iterable[Product]:
        """Yield the inputs that are not the night's own spectra or cycles."""
        # The first input is always the spectra.
        for input_id in calibrated.inputs[1:]:
            product = self._state.products.get(input_id)
            if product is None or product.night is not None:
                continue
            if all(blob.table != SPECTRA for blob in product.blobs):
                yield product

    def _name(self, product: Product) -> str:
        product_id = product.product_id
        if product_id not in self._names:
            name = self._lending_run(product_id) or self._files_behind(product_id)
            self._names[product_id] = name or f"product {product_id}"
        return self._names[product_id]

    def _lending_run(self, product_id: str) -> str | None:
        """Return the run that a ``from_run`` took this product from."""
        borrowed = self._run.bindings.products
        # In a run of several seasons the keys are STEP@SEASON.
        steps = [key.partition("@")[0] for key, lent in borrowed.items() if lent == product_id]
        if not steps:
            return None
        try:
            reference = str(tomllib.loads(self._run.recipe_toml)[steps[0]]["from_run"])
        except (tomllib.TOMLDecodeError, KeyError, TypeError):
            return None
        if "@" in reference:
            return reference
        # The name meant the newest version then, which need not be the newest one today.
        made_at = self._state.born[self._run.run, self._run.version].sequence
        for version in range(self._state.next_version(reference) - 1, 0, -1):
            lender = self._state.runs.get((reference, version))
            if lender is None or self._state.born[reference, version].sequence > made_at:
                continue
            if any(product_id in step.products for step in lender.steps):
                return label(lender)
        return reference

    def _files_behind(self, product_id: str) -> str | None:
        """Return the one path, the one observation or the common folder of a product's files."""
        _, file_ids = self._state.ancestry([product_id])
        bound = [
            file
            for files in self._run.bindings.files.values()
            for file in files
            if self._state.readings[file.reading_id].file_id in file_ids
        ]
        paths = sorted({file.path for file in bound})
        if len(paths) <= 1:
            return "".join(paths)
        observations = {file.role.observation for file in bound} - {None}
        if len(observations) == 1:
            return observations.pop()
        return posixpath.commonpath(paths) or f"{paths[0]} and {len(paths) - 1} more"
