"""Tables that the recipe runner writes for every kind of step."""

from edges_archive.store._tables.schema import (
    CYCLE,
    FILE_ID,
    FREQ_MHZ,
    LST_BIN_HOURS,
    LST_HOURS,
    NIGHT,
    TIME_UTC,
    Column,
    Table,
)

_STATISTIC = Column("statistic", "float64", "", "What the filter tested, in its threshold's unit")
_FLAGGED = Column("flagged", "bool", "", "True if rejected")

FLOAT_SPECTRA = Table(
    "float_spectra",
    "internal",
    "Spectra as floats, a row each. Auxiliary readings are further columns, named aux_*.",
    (
        NIGHT,
        TIME_UTC,
        LST_HOURS,
        LST_BIN_HOURS,
        Column("unit", "string", "", "Unit of the data: 'power', 'q' or 'K'"),
        Column("freq_mhz", "list<float64>", "MHz", "Frequency of each channel"),
        Column("data", "list<float64>", "", "The spectrum, or the source position's power"),
        Column("p_load", "list<float64>", "", "Power on the internal load, if raw"),
        Column("p_noise", "list<float64>", "", "Power on the load plus noise source, if raw"),
        Column("nsamples", "list<float64>", "", "Samples behind each value"),
        Column("model", "list<float64>", "", "A smooth model of the data, if one was fitted"),
        Column("flag_names", "list<string>", "", "Names of the flag sets"),
        Column("flag_bits", "list<int64>", "", "Bit i is set where flag set i rejects the value"),
        Column("latitude_deg", "float64", "deg", "Latitude of the antenna"),
        Column("longitude_deg", "float64", "deg", "Longitude of the antenna, east positive"),
        Column("height_m", "float64", "m", "Height of the antenna"),
        Column("facts", "string", "", "What the spectra are, as JSON; absent in older files"),
    ),
)

SELECTIONS = Table(
    "selections",
    "result",
    "The cycles that a run selected, and whether each passed every filter.",
    (
        NIGHT,
        FILE_ID,
        CYCLE,
        TIME_UTC,
        Column("time_noise_utc", "timestamp", "", "Stamp of the cycle's last position"),
        LST_HOURS,
        Column("kept", "bool", "", "True if no filter rejected the cycle"),
    ),
)

INTEGRATION_FLAGS = Table(
    "integration_flags",
    "result",
    "Each filter's verdict on each selected cycle.",
    (
        NIGHT,
        FILE_ID,
        CYCLE,
        _STATISTIC,
        _FLAGGED,
        Column("measure", "float64", "", "The cycle's own value, before comparison with others"),
    ),
)

CHANNEL_FLAGS = Table(
    "channel_flags",
    "result",
    "Flagged channels only. `file_id` and `cycle` are null for an average.",
    (NIGHT, TIME_UTC, LST_BIN_HOURS, FILE_ID, CYCLE, FREQ_MHZ),
)

NIGHT_FLAGS = Table(
    "night_flags",
    "result",
    "Each filter's verdict on each averaged spectrum.",
    (NIGHT, TIME_UTC, LST_BIN_HOURS, _STATISTIC, _FLAGGED),
)

CYCLE_SUMS = Table(
    "cycle_sums",
    "internal",
    "The exact sums behind a night's average, so that a new cut reads only the cycles it changes.",
    (
        Column("values_key", "string", "", "Stands for the steps that gave the summed values"),
        Column("reading_ids", "list<string>", "", "The reading of each summed cycle's file"),
        Column("cycles", "list<int32>", "", "Each summed cycle's number in its file"),
        Column("totals", "list<int64>", "", "Each channel's sum, in units of 2^-30 K"),
    ),
)

NIGHT_PACKS = Table(
    "night_packs",
    "internal",
    "Copies of two months of nights' `float_spectra` in one file, so that a run opens few files.",
    FLOAT_SPECTRA.columns,
)

TABLES = (
    NIGHT_PACKS,
    CYCLE_SUMS,
    FLOAT_SPECTRA,
    SELECTIONS,
    INTEGRATION_FLAGS,
    CHANNEL_FLAGS,
    NIGHT_FLAGS,
)
