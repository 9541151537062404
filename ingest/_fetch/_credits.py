"""Credit for public files, which are known by their hashes however they were ingested."""

import tomllib
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path

import msgspec

from edges_archive.ingest._fetch._checksums import checksum_of


class Credit(msgspec.Struct, frozen=True, omit_defaults=True):
    """A published work. An author is "Family, Given" or an organisation."""

    authors: tuple[str, ...]
    title: str
    year: int | None = None
    # A DOI, or else a URL.
    identifier: str = ""
    license: str = ""


class _CreditedFiles(msgspec.Struct):
    works: list[str]
    checksums: set[str]


class _CreditTable(msgspec.Struct):
    works: dict[str, Credit]
    files: list[_CreditedFiles]


def credits_for(sha256s: Iterable[str], originals: Iterable[Path] = ()) -> list[Credit]:
    """Return the works behind these files, each once and in a fixed order.

    A few public files have no published SHA-256. They are found only among ``originals``, which
    are read and hashed: give the stored bytes of beams, sky maps and containers.
    """
    checksums = {f"sha256:{sha256}" for sha256 in sha256s}
    for path in originals:
        checksums.add(checksum_of(path, "git"))
        checksums.add(checksum_of(path, "md5"))
    text = (files(__package__) / "credits.toml").read_text(encoding="utf-8")
    table = msgspec.convert(tomllib.loads(text), _CreditTable)
    credited: set[str] = set()
    for group in table.files:
        if group.checksums & checksums:
            credited.update(group.works)
    return [credit for name, credit in table.works.items() if name in credited]
