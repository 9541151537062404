"""Tables of time-resolved spectra as ingested."""

from edges_archive.store._tables.schema import CYCLE, FILE_ID, LST_HOURS, NIGHT, Column, Table

CYCLES = Table(
    "cycles",
    "internal",
    "One row per whole cycle of a file, repeats included. The view `integrations` is over this.",
    (
        FILE_ID,
        CYCLE,
        Column("instrument", "string", "", "Antenna or receiver that took the data"),
        Column("source", "string", "", "What the receiver saw: 'antenna', or a lab load"),
        Column("polarisation", "string", "", "Polarisation, where the file names one"),
        NIGHT,
        Column("time_utc", "timestamp", "", "Stamp of the source position"),
        Column("time_load_utc", "timestamp", "", "Stamp of the internal load position"),
        Column("time_noise_utc", "timestamp", "", "Stamp of the load plus noise source position"),
        LST_HOURS,
        Column("gha_hours", "float64", "h", "Hour angle of the Galactic centre, from 0 to 24"),
        Column("sun_alt_deg", "float64", "deg", "Altitude of the Sun, without refraction"),
        Column("moon_alt_deg", "float64", "deg", "Topocentric altitude of the Moon"),
        Column("adcmax", "float64", "", "Largest sample of the three positions, of full scale"),
        Column("adcmin", "float64", "", "Smallest sample of the three positions, of full scale"),
        Column("data_drops", "int64", "", "FFT blocks lost in the three positions together"),
        Column("n_blocks", "int64", "", "Spectra summed in the source position"),
        Column("n_channels", "int32", "", "Number of channels"),
        Column("first_mhz", "float64", "MHz", "Frequency of channel 0"),
        Column("channel_width_mhz", "float64", "MHz", "Channel spacing; null if uneven"),
        Column("fingerprint", "int64", "", "Hash of the cycle's values, to recognise repeats"),
    ),
)

MAX_CHANNELS = 1 << 18

TILES = Table(
    "tiles",
    "internal",
    "The spectrometer's integers k, where power is 10^(-k/1e6). The file's name starts with its "
    "file_id. The view `channels` is over this.",
    (
        CYCLE,
        Column("first_channel", "int32", "", "Channel of each list's first value"),
        Column("k_source", "list<int32>", "-1e-5 dB", "Antenna or external source"),
        Column("k_load", "list<int32>", "-1e-5 dB", "Internal load"),
        Column("k_noise", "list<int32>", "-1e-5 dB", "Internal load plus noise source"),
    ),
)

ACQ_TEXT = Table(
    "acq_text",
    "internal",
    "An ACQ file in order, less the payloads that `tiles` holds, so that it can be given back.",
    (
        Column("text", "binary", "", "Header, comment, start of a data line, or damaged lines"),
        Column("cycle", "int32", "", "Cycle of the payload that follows the text; null for none"),
        Column("position", "int32", "", "Switch position of that payload"),
        Column("encoding", "string", "", "What to turn the row's UTF-8 into; null to leave it"),
    ),
)

QUICKLOOK_BLOCKS = Table(
    "quicklook_blocks",
    "internal",
    "Each sky cycle's Q in coarse channels, good to six digits. The view `quicklook` shows it.",
    (
        FILE_ID,
        CYCLE,
        Column("first_mhz", "float64", "MHz", "Centre of the first coarse channel"),
        Column("width_mhz", "float64", "MHz", "Width of a coarse channel"),
        Column("q_mean", "list<float64>", "", "Mean of Q in each coarse channel"),
        Column("q_max", "list<float64>", "", "Largest Q in each coarse channel"),
    ),
)

CONTAINER_PARTS = Table(
    "container_parts",
    "internal",
    "A large tar or zip file in order, less the members that are stored as files of their own.",
    (
        Column("data", "binary", "", "Headers, padding, and members that were not read"),
        Column("member_id", "string", "", "file_id of the member that follows; null for none"),
    ),
)

PROBLEMS = Table(
    "problems",
    "input",
    "What was lost from a file, or doubtful in it.",
    (
        FILE_ID,
        Column("line", "int64", "", "Line in the file, from 1; null for the file as a whole"),
        Column("message", "string", "", "What is wrong, and what was done"),
    ),
)

TABLES = (CYCLES, TILES, ACQ_TEXT, QUICKLOOK_BLOCKS, CONTAINER_PARTS, PROBLEMS)
