"""Checks of the nights and flag tables that a recipe lists, against what it selected."""

import numpy as np

from edges_archive.analysis.pipeline._planning.plan import Node, Plan, Stage
from edges_archive.analysis.pipeline._planning.selected_data import SelectedData
from edges_archive.analysis.pipeline.steps._flagging import SAME_STAMP, parse_night
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import BoundFile

# A step that rejects whole spectra hands bands to a second step, named with this ending.
BANDS_SUFFIX = "_bands"


def absent_night_warnings(plan: Plan, data: SelectedData) -> list[str]:
    """Warn of each night that a ``flag_nights`` step lists but the recipe does not select."""
    warnings = []
    for node in plan.nodes:
        if node.step.name != "flag_nights":
            continue
        absent = [text for text in node.settings["nights"] if not _is_selected(text, data)]
        if absent:
            warnings.append(
                f"step {node.name}: there is no selected night {', '.join(absent)}, so listing it "
                "has no effect; check the date"
            )
    return warnings


def unread_band_warnings(plan: Plan) -> list[str]:
    """Warn of a band that is flagged in cycles, but that no later filter or average reads."""
    warnings = []
    on_cycles = [node for node in plan.nodes if node.stage is Stage.CYCLES]
    for position, node in enumerate(on_cycles):
        if node.step.name != "flag_bands":
            continue
        readers = [one for one in on_cycles[position:] if one.step.judge or one.step.reduces]
        bands_read = [one.step.band(one.settings) for one in readers]
        if "all" in bands_read:
            continue
        limits = [band for band in bands_read if not isinstance(band, str)]
        for low_mhz, high_mhz in node.settings["bands_mhz"] or []:
            if not any(low_mhz <= high and high_mhz >= low for low, high in limits):
                warnings.append(
                    f"step {node.name}: no later step reads {low_mhz:g}-{high_mhz:g} MHz, so "
                    "flagging that band has no effect"
                )
    return warnings


def _is_selected(text: str, data: SelectedData) -> bool:
    moment = parse_night(text)
    night = str(moment.astype("datetime64[D]"))
    if night not in data.nights:
        return False
    if moment.dtype == "datetime64[D]" or data.holds_cycles(data.nights[night][0]):
        return True
    return bool((abs(data.night_times_utc(night) - moment) < SAME_STAMP).any())


class FlagTableCheck:
    """Sees that no row of a flag table is passed over in silence."""

    def __init__(self, plan: Plan, data: SelectedData) -> None:
        self._data = data
        self._functions = {node.step.name for node in plan.nodes}
        self.warnings: list[str] = []

    def band_tables(self, node: Node, files: list[BoundFile]) -> list[BoundFile]:
        """Check a step's tables. Return those with bands that no step of the recipe would apply."""
        with_bands = []
        for file in files:
            table = self._rows_in_force(file)
            has_band = np.isfinite(table.get("low_mhz", np.full(len(table["night"]), np.nan)))
            has_channel = np.isfinite(table["freq_mhz"])
            if "imported_channel_flags" not in self._functions:
                if has_band.any():
                    with_bands.append(file)
                elif has_channel.any():
                    self._warn(node, file, "single channels", "imported_channel_flags")
            if "imported_flags" not in self._functions and not (has_band | has_channel).all():
                self._warn(node, file, "whole nights or cycles", "imported_flags")
        return with_bands

    def _rows_in_force(self, file: BoundFile) -> Columns:
        blobs = self._data.state.readings[file.reading_id].blobs
        for blob in blobs:
            if blob.table == "imported_flags":
                table = to_columns(read_table(self._data.root, blob))
                return {name: column[table["flagged"]] for name, column in table.items()}
        # The step itself says that this is no flag table.
        return {"night": np.empty(0), "freq_mhz": np.empty(0)}

    def _warn(self, node: Node, file: BoundFile, what: str, function: str) -> None:
        self.warnings.append(
            f"step {node.name}: {file.path} also flags {what}, which this recipe does not apply; "
            f"add the step {function}"
        )
