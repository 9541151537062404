"""Tables that beam and fitting steps write."""

from edges_archive.store._tables.schema import (
    FREQ_MHZ,
    LST_BIN_HOURS,
    NIGHT,
    TIME_UTC,
    Column,
    Table,
)

BEAM_FACTORS = Table(
    "beam_factors",
    "result",
    "What each night's spectrum was divided by.",
    (
        NIGHT,
        TIME_UTC,
        LST_BIN_HOURS,
        FREQ_MHZ,
        Column("factor", "float64", "", "Beam chromaticity factor"),
    ),
)

_FIT_LABELS = (
    LST_BIN_HOURS,
    TIME_UTC,
    Column("model", "string", "", "The model that was fitted"),
)
_PARAMETER = Column("parameter", "string", "", "Name, ending in its unit")

FITS = Table(
    "fits",
    "result",
    "Fitted parameters of the final spectrum.",
    (
        *_FIT_LABELS,
        _PARAMETER,
        Column("value", "float64", "", "Best value, or the median of a posterior"),
        Column(
            "error",
            "float64",
            "",
            "Standard error, with a grid fit's distance from the optimum added, or a "
            "posterior's standard deviation; null where fixed or not estimated",
        ),
    ),
)

FIT_SCORES = Table(
    "fit_scores",
    "result",
    "A row per fitted model, with the figures by which rivals are compared.",
    (
        *_FIT_LABELS,
        Column("rival", "bool", "", "False for the step's own model, true for its rivals"),
        Column("n_channels", "int64", "", "Channels fitted"),
        Column("n_parameters", "int64", "", "Free parameters of foreground and signal"),
        Column("rms_k", "float64", "K", "RMS of the residuals"),
        Column("foreground_rms_k", "float64", "K", "The same for the foreground fitted alone"),
        Column("significance", "float64", "", "Amplitude over its error, with the shape fixed"),
        Column("bic", "float64", "", "Bayesian information criterion; lower is better"),
        Column("log_evidence", "float64", "", "Natural logarithm; null without a posterior"),
        Column("log_evidence_error", "float64", "", "The sampler's estimate of its error"),
        Column("foreground_coefficients", "list<float64>", "", "Best value of each term"),
        Column("chi2", "float64", "", "Chi-squared of the residuals; null if the noise is unknown"),
        Column("dof", "int64", "", "Its degrees of freedom: channels less free parameters"),
    ),
)

FIT_CURVES = Table(
    "fit_curves",
    "result",
    "Each fitted model by channel. Residuals are null where a channel was not fitted.",
    (
        *_FIT_LABELS,
        FREQ_MHZ,
        Column("foreground_k", "float64", "K", "The foreground, fitted with the signal"),
        Column("signal_k", "float64", "K", "The signal"),
        Column("residual_k", "float64", "K", "Data less foreground and signal"),
        Column("foreground_residual_k", "float64", "K", "Data less the foreground fitted alone"),
    ),
)

FIT_SAMPLES = Table(
    "fit_samples",
    "result",
    "Equally weighted samples of each model's posterior.",
    (
        *_FIT_LABELS,
        Column("sample", "int64", "", "Number of the sample, from 0"),
        _PARAMETER,
        Column("value", "float64", "", "The parameter's value in this sample"),
    ),
)

FIT_QUANTILES = Table(
    "fit_quantiles",
    "result",
    "The median and central intervals of each parameter's posterior.",
    (
        *_FIT_LABELS,
        _PARAMETER,
        Column("low_95", "float64", "", "2.5th percentile"),
        Column("low_68", "float64", "", "16th percentile"),
        Column("median", "float64", "", "50th percentile"),
        Column("high_68", "float64", "", "84th percentile"),
        Column("high_95", "float64", "", "97.5th percentile"),
        Column("at_limit", "bool", "", "Whether the posterior presses on a limit of its prior"),
    ),
)

NIGHT_NOISE = Table(
    "night_noise",
    "result",
    'The noise of the average over nights, as a fit with `noise = "nights"` takes it.',
    (
        LST_BIN_HOURS,
        FREQ_MHZ,
        Column("error_k", "float64", "K", "Standard error of the average"),
        Column("correlation", "list<float64>", "", "Correlation of channels 1, 2, ... apart"),
    ),
)

TABLES = (BEAM_FACTORS, FITS, FIT_SCORES, FIT_CURVES, FIT_SAMPLES, FIT_QUANTILES, NIGHT_NOISE)
