"""Tables that calibration steps write."""

from edges_archive.store._schema import FREQ_MHZ, Column, Table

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

TABLES = (CALIBRATIONS,)
