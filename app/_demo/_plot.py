"""The demonstration's figure."""

from pathlib import Path
from typing import TYPE_CHECKING

from edges_archive.analysis.inference import Signal

if TYPE_CHECKING:
    from edges_archive import Archive


def save_plot(archive: "Archive", run: str, injected: Signal, path: Path) -> None:
    """Draw a run's spectrum, its residuals, and the recovered dip over the injected one."""
    from matplotlib.figure import Figure

    table = archive.sql(
        "SELECT freq_mhz, foreground_k, signal_k, residual_k, foreground_residual_k "
        f"FROM fit_curves WHERE run = '{run}' ORDER BY freq_mhz"
    )
    freq, foreground, signal, residual, alone = (column.to_numpy() for column in table.columns)
    figure = Figure(figsize=(7, 8), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[2, 2, 3])
    figure.suptitle("Simulated data, from raw files to the fitted dip")
    top.plot(freq, foreground + signal + residual, color="black")
    top.set_ylabel("Calibrated sky (K)")
    middle.plot(freq, 1e3 * alone, color="tab:grey", label="foreground fitted alone")
    middle.plot(freq, 1e3 * residual, color="tab:blue", label="foreground and dip")
    middle.set_ylabel("Residuals (mK)")
    middle.margins(y=0.3)
    middle.legend(frameon=False, ncols=2, loc="upper center")
    bottom.plot(freq, signal + residual, ".", color="tab:grey", label="data less foreground")
    bottom.plot(freq, signal, color="tab:blue", label="recovered")
    bottom.plot(freq, injected.evaluate(freq), "--", color="tab:orange", label="injected")
    bottom.set(xlabel="Frequency (MHz)", ylabel="Dip (K)")
    bottom.legend(frameon=False, loc="lower left")
    figure.align_ylabels()
    figure.savefig(path, dpi=130)
