"""Tables that compare a run with variations of it."""

from edges_archive.store._tables.schema import FREQ_MHZ, LST_BIN_HOURS, Column, Table

_PART = Column("part", "string", "", "The group, the night left out, the draw or the settings")

VARIATIONS = Table(
    "variations",
    "result",
    "Each part of a jackknife, sweep, injection or measurement of bias. `runs.parent` names the "
    "run that was varied.",
    (
        Column("kind", "string", "", "split, leave_one_out, bootstrap, sweep, injection or bias"),
        Column("position", "int32", "", "The part's place, from 0"),
        _PART,
        Column("part_run", "string", "", "The stored run, as name@version; null if none was left"),
        Column("settings", "string", "", "What was changed, as JSON"),
        LST_BIN_HOURS,
        Column("n_nights", "int64", "", "Nights kept"),
        Column("n_integrations", "int64", "", "Cycles in them"),
        Column("amplitude_k", "float64", "K", "Depth of the fitted dip"),
        Column("amplitude_error_k", "float64", "K", "Its standard error"),
        Column("centre_mhz", "float64", "MHz", "Centre of the dip"),
        Column("centre_error_mhz", "float64", "MHz", "Its standard error"),
        Column("width_mhz", "float64", "MHz", "Width of the dip"),
        Column("width_error_mhz", "float64", "MHz", "Its standard error"),
        Column("rms_k", "float64", "K", "What the fit leaves"),
        Column("difference_rms_k", "float64", "K", "RMS of `residual_k` in `variation_spectra`"),
        Column("noise_rms_k", "float64", "K", "RMS of `noise_k` in `variation_spectra`"),
        Column("recovered_fraction", "float64", "", "Change in fitted depth over the depth added"),
        Column("message", "string", "", "Why the part has no result, or a doubt about it"),
        Column("spectrum_fraction", "float64", "", "Multiple of the signal in `difference_k`"),
    ),
)

VARIATION_SPECTRA = Table(
    "variation_spectra",
    "result",
    "How each part's final spectrum differs from that of the run that was varied.",
    (
        _PART,
        LST_BIN_HOURS,
        FREQ_MHZ,
        Column("difference_k", "float64", "K", "The part's temperature less the run's"),
        Column("residual_k", "float64", "K", "The difference, less a foreground fitted to it"),
        Column("noise_k", "float64", "K", "Its expected scatter; null unless a jackknife"),
        Column("injected_k", "float64", "K", "The signal that was injected"),
    ),
)

BIAS_DRAWS = Table(
    "bias_draws",
    "result",
    "The fit of each set of mock nights in a measurement of bias.",
    (
        Column("part", "string", "", "Which cuts were made"),
        Column("draw", "int64", "", "Number of the draw, from 1"),
        LST_BIN_HOURS,
        Column("n_nights", "int64", "", "Mock nights kept"),
        Column("amplitude_k", "float64", "K", "Depth of the fitted dip"),
        Column("centre_mhz", "float64", "MHz", "Centre of the dip"),
        Column("width_mhz", "float64", "MHz", "Width of the dip"),
        Column("rms_k", "float64", "K", "What the fit leaves"),
    ),
)

TABLES = (VARIATIONS, VARIATION_SPECTRA, BIAS_DRAWS)
