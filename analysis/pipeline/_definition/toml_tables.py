"""A recipe's TOML: reading its text, and the table that it has for each step."""

import re
import tomllib
from pathlib import Path
from typing import Any

from edges_archive.store._support import RecipeError, with_plain_spaces

# The keys of a step's table that are neither settings nor inputs.
RESERVED_KEYS = ("step", "view", "skip", "from_run", "across_nights")

_MOST_BYTES = 1 << 22
# TOML would take an EDGES stamp, such as 2022_319_14, for a number.
_EDGES_STAMP = re.compile(r"(19|20)\d\d_\d{3}(_\d\d)*")


class StepTable(dict[str, Any]):
    """One step as a recipe gives it: its function, settings, inputs and the reserved keys."""

    @property
    def function(self) -> str:
        """The name of the step function."""
        return self["step"]

    @property
    def from_run(self) -> str | None:
        """The stored run that stands in for this step, if any."""
        run = self.get("from_run", "none")
        if run == "none":
            return None
        return str(run)

    @property
    def views(self) -> list[Any]:
        """The views that are to show the spectra at this step, not yet checked."""
        given = self.get("view", "none")
        if given == "none":
            return []
        return as_list(given)

    def switch(self, key: str) -> bool:
        """Return a key that is true or false, such as ``skip``. One that is absent is false."""
        value = self.get(key, False)
        if not isinstance(value, bool):
            raise ValueError(f"{key} must be true or false")
        return value


def as_list(value: object) -> list[Any]:
    """Return a list as it is, and anything else as a list of one."""
    if isinstance(value, list):
        return value
    return [value]


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML as any editor may have saved it."""
    with path.open("rb") as stream:
        data = stream.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise RecipeError(f"{path} is over {_MOST_BYTES >> 20} MiB, too large to be a recipe")
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(with_plain_spaces(re.sub(r"\r\n?", "\n", text)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        message = f"{path} is not TOML: {error}"
        if "\u201c" in text:
            message += "; it has curly quotes, which TOML does not take"
        raise RecipeError(message) from None


def _encoding_of(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    # UTF-16 without its mark: one byte of the first character is zero.
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def parse_value(text: str) -> Any:
    """Return the value of ``--set``: TOML if it reads as that, or else the text itself."""
    text = with_plain_spaces(text)
    if _EDGES_STAMP.fullmatch(text):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
