"""What a journal record can say. These classes are the on-disk format."""

from typing import Any

from msgspec import Struct


class _Frozen(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    pass


class Blob(_Frozen, frozen=True, kw_only=True):
    """One immutable file. ``table`` is "originals" for a verbatim copy."""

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
    """A file's content, turned into tables. A later reading of the same content supersedes it."""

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


class Occurrence(_Frozen, frozen=True, kw_only=True, tag="occurrence"):
    """A place where content was found. A later one for the same place supersedes it."""

    file_id: str
    path: str
    role: Role = Role()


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


class Bindings(_Frozen, frozen=True, kw_only=True):
    """What a recipe's SQL resolved to, keyed by STEP.KEY. With these a run needs no SQL."""

    files: dict[str, list[BoundFile]] = {}
    rows: dict[str, list[BoundRows]] = {}
    products: dict[str, str] = {}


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


class Retraction(_Frozen, frozen=True, kw_only=True, tag="retraction"):
    """Withdraws a file, or one version of a run. The earlier records stay."""

    reason: str
    file_id: str | None = None
    run: str | None = None
    version: int | None = None


class Omission(_Frozen, frozen=True, kw_only=True, tag="omission"):
    """Files that are absent on purpose: cleaned away, or left out of a release."""

    reason: str
    paths: list[str]


Entry = Reading | Occurrence | StepRecord | Product | Run | Retraction | Omission


class Record(_Frozen, frozen=True, kw_only=True):
    """One commit."""

    sequence: int
    previous_sha256: str
    time_utc: str
    action: str
    software: dict[str, str] = {}
    entries: list[Entry] = []
