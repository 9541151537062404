"""Tables that calibration steps write."""

from edges_archive.store._tables.schema import FREQ_MHZ, LST_BIN_HOURS, TIME_UTC, Column, Table

_SOURCE = Column("source", "string", "", "ambient, hot_load, open, short, or a simulator")
_QUANTITY = Column(
    "quantity",
    "string",
    "",
    "A source, receiver or antenna; or s11, s12s21 or s22 after cable_ or switch_",
)
_RE = Column("re", "float64", "", "Real part")
_IM = Column("im", "float64", "", "Imaginary part")
_ELAPSED = Column("elapsed_s", "float64", "s", "Time since the source's first cycle")
_KEPT = Column("kept", "bool", "", "True if it is part of the average")
_PARAMETER = Column("parameter", "string", "", "t_cos_2 is the third coefficient of T_cos")

CALIBRATIONS = Table(
    "calibrations",
    "result",
    "The receiver's noise-wave solution.",
    (
        FREQ_MHZ,
        Column("t_ns_k", "float64", "K", "Excess temperature of the internal noise source"),
        Column("t_load_k", "float64", "K", "Temperature of the internal load"),
        Column("t_unc_k", "float64", "K", "Uncorrelated noise wave"),
        Column("t_cos_k", "float64", "K", "Cosine noise wave"),
        Column("t_sin_k", "float64", "K", "Sine noise wave"),
        Column("receiver_re", "float64", "", "Real part of the receiver's reflection"),
        Column("receiver_im", "float64", "", "Imaginary part of the receiver's reflection"),
    ),
)

CALIBRATION_PARAMETERS = Table(
    "calibration_parameters",
    "result",
    "The solution's coefficients, and its delay_ns, rms_k, condition_number and turning_points.",
    (
        _PARAMETER,
        Column("value", "float64", "", "The value; K for a coefficient"),
        Column("error", "float64", "", "Standard error, for noise scaled to the residuals"),
    ),
)

CALIBRATION_COVARIANCES = Table(
    "calibration_covariances",
    "result",
    "Every pair of the coefficients that were solved together.",
    (
        _PARAMETER,
        Column("other", "string", "", "The second coefficient"),
        Column("covariance_k2", "float64", "K2", "Covariance, for noise scaled to the residuals"),
        Column("correlation", "float64", "", "Correlation coefficient"),
    ),
)

CALIBRATED_LOADS = Table(
    "calibrated_loads",
    "result",
    "Each lab source, calibrated with the solution.",
    (
        _SOURCE,
        FREQ_MHZ,
        Column("temperature_k", "float64", "K", "Calibrated temperature, with any loss removed"),
        Column("residual_k", "float64", "K", "That less the source's physical temperature"),
        Column("gain", "float64", "", "Gain, 1 - loss, of the source's cable"),
        Column("in_solution", "bool", "", "False for a source that is an independent check"),
    ),
)

REACH_COEFFICIENTS = Table(
    "reach_coefficients",
    "result",
    "The linear system in REACH's notation: temperature_k is the sum of each X times its T.",
    (
        _SOURCE,
        FREQ_MHZ,
        Column("temperature_k", "float64", "K", "The source's temperature at the receiver's input"),
        Column("x_ns", "float64", "", "Multiplies T_NS"),
        Column("x_load", "float64", "", "Multiplies T_L"),
        Column("x_unc", "float64", "", "Multiplies T_unc"),
        Column("x_cos", "float64", "", "Multiplies T_cos"),
        Column("x_sin", "float64", "", "Multiplies T_sin"),
    ),
)

LOADS = Table(
    "loads",
    "result",
    "What went into each lab source's mean spectrum.",
    (
        _SOURCE,
        Column("observation", "string", "", "The lab folder that the spectra came from, if any"),
        Column("run_number", "int64", "", "The run within that observation"),
        Column("n_integrations", "int64", "", "Number of cycles averaged"),
        Column("start_utc", "timestamp", "", "The first cycle, before the warm-up cut"),
        Column("first_utc", "timestamp", "", "The first cycle averaged"),
        Column("last_utc", "timestamp", "", "The last cycle averaged"),
        Column("low_mhz", "float64", "MHz", "Lower edge of the calibration band"),
        Column("high_mhz", "float64", "MHz", "Upper edge of the calibration band"),
    ),
)

LOAD_SPECTRA = Table(
    "load_spectra",
    "result",
    "Each lab source's mean spectrum, in the calibration band.",
    (
        _SOURCE,
        FREQ_MHZ,
        Column("q", "float64", "", "(source - load) / (load plus noise - load); null if unusable"),
        Column("nsamples", "float64", "", "Cycles behind the value; 1 if they are not known"),
    ),
)

LOAD_WARMUP = Table(
    "load_warmup",
    "result",
    "Each raw lab cycle's mean Q over the calibration band.",
    (_SOURCE, TIME_UTC, _ELAPSED, Column("q", "float64", "", "Mean Q"), _KEPT),
)

LOAD_READINGS = Table(
    "load_readings",
    "result",
    "Each lab source's thermistor against time.",
    (_SOURCE, TIME_UTC, _ELAPSED, Column("temperature_k", "float64", "K", "The reading"), _KEPT),
)

LOAD_TEMPERATURES = Table(
    "load_temperatures",
    "result",
    "The physical temperature that the calibration takes for each source.",
    (
        _SOURCE,
        Column("temperature_k", "float64", "K", "The temperature used"),
        Column("measured", "bool", "", "True if it is the mean of readings, false if assumed"),
        Column("reading_k", "float64", "K", "Mean of the kept readings, if there are any"),
        Column("scatter_k", "float64", "K", "Their standard deviation"),
    ),
)

MEASURED_REFLECTIONS = Table(
    "measured_reflections",
    "result",
    "Calibrated S-parameters at the VNA's frequencies, with repeats averaged.",
    (
        _QUANTITY,
        FREQ_MHZ,
        _RE,
        _IM,
        Column("n_sweeps", "int64", "", "Number of repeats averaged"),
        Column("scatter", "float64", "", "Their rms distance from the mean; null for one"),
    ),
)

REFLECTION_FITS = Table(
    "reflection_fits",
    "result",
    "The VNA points that were fitted, beside the smooth model.",
    (
        _QUANTITY,
        FREQ_MHZ,
        _RE,
        _IM,
        Column("model_re", "float64", "", "Real part of the model"),
        Column("model_im", "float64", "", "Imaginary part of the model"),
        Column("delay_ns", "float64", "ns", "The delay taken out before fitting"),
    ),
)

MODELLED_REFLECTIONS = Table(
    "modelled_reflections",
    "result",
    "Smooth S-parameters: the lab's at the calibration's channels, the antenna's on a fine grid.",
    (_QUANTITY, FREQ_MHZ, _RE, _IM),
)

ANTENNA_SWEEPS = Table(
    "antenna_sweeps",
    "result",
    "How steady the antenna's reflection was over a series of sweeps.",
    (
        Column("sweep_number", "int64", "", "Position in the series, from 0"),
        Column("switch_k", "float64", "K", "Temperature of the internal switch"),
        Column("deviation", "float64", "", "Rms distance from the mean, over the fit range"),
        _KEPT,
    ),
)

ASSUMED_BEAM_FACTORS = Table(
    "assumed_beam_factors",
    "result",
    "The beam factor that a recalibration takes calibrated nights to have been divided by.",
    (
        Column("night", "date", "", "UTC date; null for a factor that serves every other night"),
        FREQ_MHZ,
        Column("factor", "float64", "", "Beam chromaticity factor"),
    ),
)

BEAM_TERMS = Table(
    "beam_terms",
    "result",
    "The beam factor's numerator and denominator, on a grid of sidereal time.",
    (
        Column("lst_hours", "float64", "h", "Local sidereal time"),
        FREQ_MHZ,
        Column("numerator_k", "float64", "K", "The sky through this frequency's beam"),
        Column("denominator_k", "float64", "K", "The sky through the reference beam"),
        Column("reference_mhz", "float64", "MHz", "Where the factor is 1"),
        Column("latitude_deg", "float64", "deg", "The site's latitude"),
        Column("legacy", "bool", "", "True for B18's coordinates, false for apparent places"),
    ),
)

BUDGETS = Table(
    "budgets",
    "result",
    "How far each source of error moves each fitted parameter, with nights and flags fixed.",
    (
        Column("source", "string", "", "A source of error, fit (its own error), or total"),
        Column("parameter", "string", "", "The fitted parameter, ending in its unit"),
        Column("shift", "float64", "", "Change in the parameter, or its mean over the draws"),
        Column("sigma", "float64", "", "Its error: the size of the shift, or the draws' scatter"),
        Column("assumed", "bool", "", "True if the input's uncertainty was assumed, not measured"),
        Column("value", "float64", "", "The parameter with nothing changed"),
        Column("change", "string", "", "What was done to the input"),
        Column("n_draws", "int64", "", "Number of random draws; null for one fixed change"),
        LST_BIN_HOURS,
    ),
)

BUDGET_FITS = Table(
    "budget_fits",
    "result",
    "A budget's fit, repeated with the covariance of the lab's noise in its likelihood.",
    (
        Column("parameter", "string", "", "The fitted parameter, ending in its unit"),
        Column("value", "float64", "", "Best value"),
        Column("error", "float64", "", "Standard error, from the lab's and the white noise"),
        LST_BIN_HOURS,
    ),
)

TABLES = (
    BEAM_TERMS,
    BUDGETS,
    BUDGET_FITS,
    ASSUMED_BEAM_FACTORS,
    CALIBRATIONS,
    CALIBRATION_PARAMETERS,
    CALIBRATION_COVARIANCES,
    CALIBRATED_LOADS,
    REACH_COEFFICIENTS,
    LOADS,
    LOAD_SPECTRA,
    LOAD_WARMUP,
    LOAD_READINGS,
    LOAD_TEMPERATURES,
    MEASURED_REFLECTIONS,
    REFLECTION_FITS,
    MODELLED_REFLECTIONS,
    ANTENNA_SWEEPS,
)
