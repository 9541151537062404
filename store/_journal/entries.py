"""What a journal record can say. These classes are the on-disk format.

Never rename a field or a tag. A field at its default is left out of the JSON, so adding a field
changes no old record. If an older program would misread the archive by ignoring a new field,
``format_needed`` must say so.
"""

import re
from collections.abc import Iterable
from typing import Any, Literal

from msgspec import Struct

ORIGINALS = "originals"
TABLE_NAME = re.compile(r"[a-z][a-z0-9_]{0,62}")
# A journal may come from a stranger, so only paths of these shapes are ever opened.
BLOB_PATH = re.compile(rf"originals/[0-9a-f]{{64}}|tables/{TABLE_NAME.pattern}/[0-9a-f-]+\.parquet")


class _Frozen(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    pass


class Blob(_Frozen, frozen=True, kw_only=True):
    """One stored file, which never changes. ``table`` is "originals" for a verbatim copy."""

    table: str
    path: str
    sha256: str
    bytes: int
    rows: int = 0
    # For a block of cycles: where it starts and how many it holds, so readers open few files.
    first_cycle: int = 0
    n_cycles: int = 0
    # For a file that is read in parts: the hash of the footer, which holds the parts' checksums.
    footer_sha256: str = ""


class Role(_Frozen, frozen=True, kw_only=True):
    """What a file is for, read from its header, its path and the user's options."""

    instrument: str | None = None
    source: str | None = None
    layout: str | None = None
    observation: str | None = None
    sweep_set: str | None = None
    sweep: str | None = None
    run_number: int | None = None
    repeat_number: int | None = None
    time_utc: str | None = None


class Repeat(_Frozen, frozen=True, kw_only=True):
    """Cycles that another file already holds, as ranges that exclude their ends."""

    of_file_id: str
    cycles: list[tuple[int, int]]


class Reading(_Frozen, frozen=True, kw_only=True, tag="reading"):
    """A file's content, turned into tables. A later reading of the same content replaces it."""

    reading_id: str
    file_id: str
    sha256: str
    bytes: int
    kind: str
    reader: str
    reader_version: str
    options: dict[str, Any] = {}
    metadata: dict[str, Any] = {}
    blobs: list[Blob] = []
    repeats: list[Repeat] = []
    # The names of the options that the user gave. A corrected file inherits those.
    chosen_options: list[str] = []


class Occurrence(_Frozen, frozen=True, kw_only=True, tag="occurrence"):
    """A path at which content was found. A later one for that content and path replaces it."""

    file_id: str
    path: str
    role: Role = Role()
    # Keyed hashes of the places on disk where it was found. They tell a corrected file from a
    # namesake, and stay out of releases.
    places: list[str] = []
    # The file id of the tar or zip file that it came out of. Older records leave this empty.
    container: str = ""


class Supersession(_Frozen, frozen=True, kw_only=True, tag="supersession"):
    """Newer content has taken the place of the file that was at ``path``.

    A grown file begins with all the bytes of the old one, so ``clean`` may free the old one. A
    corrected file does not, and the old one stays stored until it is retracted.
    """

    file_id: str
    path: str
    by_file_id: str
    cause: Literal["grown", "corrected"]


class Recount(_Frozen, frozen=True, kw_only=True, tag="recount"):
    """Replaces the list of a current file's cycles that other files already hold."""

    file_id: str
    repeats: list[Repeat] = []


class StepRecord(_Frozen, frozen=True, kw_only=True, tag="step"):
    """A function with its settings (canonical JSON, defaults filled in), under a recipe's name."""

    step_id: str
    name: str
    function: str
    version: str
    settings: str


class Product(_Frozen, frozen=True, kw_only=True, tag="product"):
    """A step's result. ``inputs`` are product ids and file ids.

    ``work_key`` stands for the inputs' content rather than their history: products that share
    one have equal results, so the second need not be computed.
    """

    product_id: str
    step_id: str
    inputs: list[str] = []
    night: str | None = None
    blobs: list[Blob] = []
    work_key: str = ""
    notes: dict[str, Any] = {}
    warnings: list[str] = []


class BoundFile(_Frozen, frozen=True, kw_only=True):
    """A file that a recipe's predicate matched."""

    reading_id: str
    path: str
    role: Role = Role()


class BoundRows(_Frozen, frozen=True, kw_only=True):
    """The cycles, or imported spectra, of one file and night that a predicate matched.

    ``mask`` is base64 of a bit per row, most significant bit first.
    """

    reading_id: str
    night: str
    mask: str


class ManualFlag(_Frozen, frozen=True, kw_only=True, tag="flag"):
    """Data that someone has struck out. Each condition that is given narrows the flag.

    Nights are ISO dates and times are ISO times in UTC. ``end_utc`` is excluded.
    """

    flag_id: str
    reason: str
    author: str = ""
    instrument: str | None = None
    nights: list[str] = []
    start_utc: str | None = None
    end_utc: str | None = None
    where: str | None = None
    low_mhz: float | None = None
    high_mhz: float | None = None


class BoundFlag(_Frozen, frozen=True, kw_only=True):
    """A manual flag, with what it matched among a run's selected data."""

    flag: ManualFlag
    # Raw cycles are matched as rows, and averaged spectra by their time stamps.
    rows: list[BoundRows] = []
    times_utc: list[str] = []
    nights: list[str] = []


class Season(_Frozen, frozen=True, kw_only=True):
    """The nights of a run that share their calibration inputs."""

    nights: list[str]
    # For each role, the settings that differ from the recipe's: JSON of {role: {STEP.KEY: value}}.
    settings: str
    # What was assigned in each role, such as {"receiver": "cal@1"}.
    sources: dict[str, str] = {}


class LeftOutNight(_Frozen, frozen=True, kw_only=True):
    """A night that was selected but has no products, since it has no calibration."""

    night: str
    time_utc: str
    n_selected: int
    reason: str


class BoundNight(_Frozen, frozen=True, kw_only=True):
    """A night's spectrum that was selected from another run."""

    run: str
    version: int
    product_id: str
    night: str
    time_utc: str


class Bindings(_Frozen, frozen=True, kw_only=True):
    """What a recipe's SQL resolved to, keyed by STEP.KEY. With these a run needs no SQL."""

    files: dict[str, list[BoundFile]] = {}
    rows: dict[str, list[BoundRows]] = {}
    products: dict[str, str] = {}
    flags: list[BoundFlag] = []
    # The inputs of season i are in the three tables above, under the keys STEP.KEY@i.
    seasons: list[Season] = []
    left_out: list[LeftOutNight] = []
    run_nights: list[BoundNight] = []
    # For a step that takes its verdicts from another run: that run's products.
    flags_from: dict[str, list[str]] = {}

    @property
    def need_format_2(self) -> bool:
        """Whether a program that knows only files, rows and products would repeat another run."""
        return any((self.flags, self.seasons, self.left_out, self.run_nights, self.flags_from))


class RunStep(_Frozen, frozen=True, kw_only=True):
    """The products of one step of a run, and the spectrum views that show them."""

    name: str
    products: list[str]
    views: list[str] = []


class Run(_Frozen, frozen=True, kw_only=True, tag="run"):
    """One version of a named run. ``origin`` says how a derived run came from its parent."""

    run: str
    version: int
    recipe: str
    recipe_toml: str
    bindings: Bindings = Bindings()
    steps: list[RunStep] = []
    origin: dict[str, Any] = {}
    # Doubts about the run as a whole. Those about one product are in that product's entry.
    warnings: list[str] = []
    # The source of the plug-ins that it used, by file name. It is only text, and is never run.
    plugins: dict[str, str] = {}


class Retraction(_Frozen, frozen=True, kw_only=True, tag="retraction"):
    """Withdraws a file, or one version of a run. The earlier records stay."""

    reason: str
    file_id: str | None = None
    run: str | None = None
    version: int | None = None
    # With a path, the content is withdrawn there only, and stays at its other paths.
    path: str | None = None


class Omission(_Frozen, frozen=True, kw_only=True, tag="omission"):
    """Files that are absent on purpose: cleaned away, or left out of a release."""

    reason: str
    paths: list[str]


class Assignment(_Frozen, frozen=True, kw_only=True, tag="assignment"):
    """Makes a run's result, or a file, the valid input in its ``role`` over a range of time.

    Times are ISO 8601 in UTC, and ``end_utc`` is excluded. ``source`` is what the user named:
    ``name@version`` for a run, whose result is ``product_id``, or else the path of ``file_id``.
    """

    assignment_id: str
    role: str
    source: str
    instrument: str | None = None
    start_utc: str | None = None
    end_utc: str | None = None
    product_id: str | None = None
    file_id: str | None = None


class Withdrawal(_Frozen, frozen=True, kw_only=True, tag="withdrawal"):
    """Ends a manual flag or an assignment. Runs that used it keep their results."""

    reason: str
    flag_id: str | None = None
    assignment_id: str | None = None


Entry = (
    Reading
    | Occurrence
    | Supersession
    | Recount
    | StepRecord
    | Product
    | Run
    | Retraction
    | Omission
    | ManualFlag
    | Assignment
    | Withdrawal
)


_TABLES_READ_BY_STEPS = ("sensors", "thermistor", "beams", "imported_flags")


def format_needed(entries: Iterable[Entry]) -> int:
    """Return the oldest format version whose readers understand all of these entries."""
    for entry in entries:
        if isinstance(entry, Supersession | Recount | ManualFlag | Assignment | Withdrawal):
            return 2
        if isinstance(entry, Retraction) and entry.path is not None:
            return 2
        if isinstance(entry, Reading) and (
            "dicke_scale" in entry.options or "flag_fields" in entry.metadata
        ):
            return 2
        if isinstance(entry, Reading) and _has_a_table_in_parts(entry):
            return 2
        if isinstance(entry, Run) and entry.bindings.need_format_2:
            return 2
    return 1


def _has_a_table_in_parts(reading: Reading) -> bool:
    """Say whether a long table is in several files. Format 1's steps would read only the first."""
    tables = [blob.table for blob in reading.blobs]
    return any(tables.count(name) > 1 for name in _TABLES_READ_BY_STEPS)


def blobs_named(entries: Iterable[Entry]) -> list[Blob]:
    """Return the stored files that these entries name."""
    owners = [entry for entry in entries if isinstance(entry, Reading | Product)]
    return [blob for owner in owners for blob in owner.blobs]


class Commit(_Frozen, frozen=True, kw_only=True):
    """When a commit was made, by which command and with which libraries."""

    sequence: int
    time_utc: str
    action: str
    software: dict[str, str] = {}


class Record(_Frozen, frozen=True, kw_only=True):
    """One commit with its entries."""

    sequence: int
    previous_sha256: str
    time_utc: str
    action: str
    # The archive's format when the commit was made.
    format_version: int = 1
    software: dict[str, str] = {}
    entries: list[Entry] = []
