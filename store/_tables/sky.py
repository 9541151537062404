"""Tables that beam and fitting steps write."""

from edges_archive.store._schema import FREQ_MHZ, LST_BIN_HOURS, NIGHT, TIME_UTC, Column, Table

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

FITS = Table(
    "fits",
    "result",
    "Fitted parameters of the final spectrum.",
    (
        LST_BIN_HOURS,
        Column("model", "string", "", "The model that was fitted"),
        Column("parameter", "string", "", "Name, ending in its unit"),
        Column("value", "float64", "", "Best value"),
        Column("error", "float64", "", "Standard error; null where fixed or not estimated"),
    ),
)

TABLES = (BEAM_FACTORS, FITS)
