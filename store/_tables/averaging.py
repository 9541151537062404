"""Tables of the noise in averaged spectra."""

from edges_archive.store._tables.schema import (
    FREQ_MHZ,
    LST_BIN_HOURS,
    NIGHT,
    TIME_UTC,
    Column,
    Table,
)

NIGHT_SCATTER = Table(
    "night_scatter",
    "result",
    "How much the averaged nights differ, once each one's model is removed.",
    (
        LST_BIN_HOURS,
        FREQ_MHZ,
        Column("n_nights", "int64", "", "Nights that are unflagged in this channel"),
        Column("scatter_k", "float64", "K", "Standard deviation of their residuals"),
        Column("error_k", "float64", "K", "Standard error of their mean"),
    ),
)

THERMAL_NOISE = Table(
    "thermal_noise",
    "result",
    "The noise that sample counts imply, by the radiometer equation.",
    (
        NIGHT,
        TIME_UTC,
        LST_BIN_HOURS,
        FREQ_MHZ,
        Column("sigma_k", "float64", "K", "Standard deviation; null where flagged"),
        Column("correlation", "float64", "", "Correlation with the next bin; null if unbinned"),
    ),
)

TABLES = (NIGHT_SCATTER, THERMAL_NOISE)
