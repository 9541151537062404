"""Tables read from the smaller input files."""

from edges_archive.store._tables.schema import (
    FILE_ID,
    FREQ_MHZ,
    N_INTEGRATIONS,
    NIGHT,
    TIME_UTC,
    Column,
    Table,
)

_RE = Column("re", "float64", "", "Real part")
_IM = Column("im", "float64", "", "Imaginary part")
_WEIGHT = Column("weight", "float64", "", "The file's weight; 0 means not to be used")

REFLECTIONS = Table(
    "reflections",
    "input",
    "S11 of one-port sweeps, and of two-port ones, as the file gives it.",
    (FILE_ID, FREQ_MHZ, _RE, _IM),
)

S_PARAMETERS = Table(
    "s_parameters",
    "input",
    "Files that hold several complex quantities per frequency.",
    (
        FILE_ID,
        Column(
            "quantity",
            "string",
            "",
            "receiver, ambient, hot_load, open, short, simulator1, simulator2, cable_s11, "
            "cable_s12s21, cable_s22; or s11, s21, s12, s22 of a two-port sweep; or z0_1, z0_2, "
            "a sweep's port impedances in ohm",
        ),
        FREQ_MHZ,
        _RE,
        _IM,
    ),
)

THERMISTOR = Table(
    "thermistor",
    "input",
    "The thermistor on a lab load.",
    (
        FILE_ID,
        TIME_UTC,
        Column("resistance_ohm", "float64", "ohm", "Resistance"),
        Column("temperature_k", "float64", "K", "Temperature from the resistance"),
    ),
)

SENSORS = Table(
    "sensors",
    "input",
    "Every other reading: weather, thermal control, and the lab's other thermistors.",
    (
        FILE_ID,
        TIME_UTC,
        Column("sensor", "string", "", "What was measured"),
        Column("value", "float64", "", "The reading, in `unit`"),
        Column("unit", "string", "", "Unit of the value"),
    ),
)

AVERAGED_SPECTRA = Table(
    "averaged_spectra",
    "input",
    "Lab spectra that another program averaged.",
    (
        FILE_ID,
        FREQ_MHZ,
        Column(
            "temperature_k",
            "float64",
            "K",
            "Uncalibrated temperature: 1000 Q + 300, or as dicke_scale in files.options",
        ),
        _WEIGHT,
    ),
)

IMPORTED_SPECTRA = Table(
    "imported_spectra",
    "input",
    "Calibrated nightly spectra that another program made.",
    (
        FILE_ID,
        Column("block", "int32", "", "Position of the spectrum in its file, from 0"),
        NIGHT,
        TIME_UTC,
        N_INTEGRATIONS,
        FREQ_MHZ,
        Column("temperature_k", "float64", "K", "Calibrated temperature"),
        Column("model_k", "float64", "K", "The other program's smooth fit"),
        _WEIGHT,
    ),
)

BEAMS = Table(
    "beams",
    "input",
    "Antenna gain above the horizon, on a regular grid of azimuth and elevation.",
    (
        FILE_ID,
        FREQ_MHZ,
        Column("azimuth_deg", "float64", "deg", "Azimuth in the antenna's frame, below 360"),
        Column("gain", "list<float64>", "", "Linear gain, in equal steps from horizon to zenith"),
    ),
)

SKY_MAPS = Table(
    "sky_maps",
    "input",
    "Sky surveys, a row per pixel.",
    (
        FILE_ID,
        Column("freq_mhz", "float64", "MHz", "Frequency of the survey"),
        Column("l_deg", "float64", "deg", "Galactic longitude of the pixel's centre"),
        Column("b_deg", "float64", "deg", "Galactic latitude of the pixel's centre"),
        Column("area_sr", "float64", "sr", "Solid angle"),
        Column("temperature_k", "float64", "K", "Brightness temperature; null where blank"),
    ),
)

LOSSES = Table(
    "losses",
    "input",
    "Ground, antenna and cable loss tables.",
    (FILE_ID, FREQ_MHZ, Column("gain", "float64", "", "Fraction transmitted, 1 - loss")),
)

SWEEP_TEMPERATURES = Table(
    "sweep_temperatures",
    "input",
    "The thermistor on the field switch, a row per sweep of a series.",
    (
        FILE_ID,
        Column("sweep_number", "int32", "", "Position of the sweep in its series, from 0"),
        Column("voltage_v", "float64", "V", "Voltage across the thermistor"),
        Column("resistance_ohm", "float64", "ohm", "Resistance; null if the voltage is impossible"),
        Column("temperature_k", "float64", "K", "Temperature from the resistance"),
    ),
)

IMPORTED_CALIBRATIONS = Table(
    "imported_calibrations",
    "input",
    "Receiver calibrations that another program solved.",
    (
        FILE_ID,
        FREQ_MHZ,
        Column("t_ns_k", "float64", "K", "Noise source temperature, 1000 sca"),
        Column("t_load_k", "float64", "K", "Internal load temperature, 300 - ofs"),
        Column("t_unc_k", "float64", "K", "Uncorrelated noise wave"),
        Column("t_cos_k", "float64", "K", "Cosine noise wave"),
        Column("t_sin_k", "float64", "K", "Sine noise wave"),
        Column("receiver_re", "float64", "", "Real part of the receiver's S11"),
        Column("receiver_im", "float64", "", "Imaginary part of the receiver's S11"),
        _WEIGHT,
    ),
)

IMPORTED_RESULTS = Table(
    "imported_results",
    "input",
    "Other results of other programs, kept to be compared with. No recipe reads them.",
    (
        FILE_ID,
        Column("quantity", "string", "", "The file's column, with its unit in its name"),
        FREQ_MHZ,
        Column("value", "float64", "", "The value"),
    ),
)

IMPORTED_FLAGS = Table(
    "imported_flags",
    "input",
    "Flags from a table. A null night, time, frequency or instrument stands for all.",
    (
        FILE_ID,
        NIGHT,
        TIME_UTC,
        FREQ_MHZ,
        Column("flagged", "bool", "", "True means rejected"),
        Column("start_utc", "timestamp", "", "Start of a span of time"),
        Column("end_utc", "timestamp", "", "End of that span, which is not included"),
        Column("low_mhz", "float64", "MHz", "Lower edge of a band"),
        Column("high_mhz", "float64", "MHz", "Upper edge of that band"),
        Column("instrument", "string", "", "The instrument to which the flag applies"),
        Column("reason", "string", "", "Why the data are rejected"),
        Column("author", "string", "", "Who rejected them"),
    ),
)

IMPORTED_BEAM_FACTORS = Table(
    "imported_beam_factors",
    "input",
    "Beam factors from another pipeline. A null night stands for every night.",
    (FILE_ID, NIGHT, FREQ_MHZ, Column("factor", "float64", "", "What the spectrum is divided by")),
)

TABLES = (
    REFLECTIONS,
    S_PARAMETERS,
    THERMISTOR,
    SENSORS,
    AVERAGED_SPECTRA,
    IMPORTED_SPECTRA,
    BEAMS,
    SKY_MAPS,
    LOSSES,
    SWEEP_TEMPERATURES,
    IMPORTED_CALIBRATIONS,
    IMPORTED_RESULTS,
    IMPORTED_FLAGS,
    IMPORTED_BEAM_FACTORS,
)
