"""What the user says about a release, checked before any work, and the record kept of it."""

import datetime
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import msgspec
from msgspec import Struct

from edges_archive.analysis.pipeline._definition import read_toml
from edges_archive.ingest._fetch import Credit
from edges_archive.store._support import (
    ArchiveError,
    BadFileError,
    DamageError,
    RecipeError,
    suggest,
)

SUMMARY = "release.json"
# SPDX ids, which CITATION.cff and DataCite require.
LICENSES = {
    "CC-BY-4.0": "Creative Commons Attribution 4.0 International",
    "CC-BY-SA-4.0": "Creative Commons Attribution Share Alike 4.0 International",
    "CC-BY-NC-4.0": "Creative Commons Attribution Non Commercial 4.0 International",
    "CC-BY-NC-SA-4.0": "Creative Commons Attribution Non Commercial Share Alike 4.0 International",
    "CC0-1.0": "Creative Commons Zero v1.0 Universal",
    "ODbL-1.0": "Open Data Commons Open Database License v1.0",
    "MIT": "MIT License",
    "BSD-2-Clause": 'BSD 2-Clause "Simplified" License',
    "BSD-3-Clause": 'BSD 3-Clause "New" or "Revised" License',
    "Apache-2.0": "Apache License 2.0",
}
# As DataCite spells them. Zenodo's ids are the same in lower case.
RELATIONS = (
    *("Cites", "HasPart", "IsCompiledBy", "IsDerivedFrom", "IsDescribedBy", "IsDocumentedBy"),
    *("IsNewVersionOf", "IsPartOf", "IsSupplementTo", "References", "Requires"),
)
_SCHEMES = {
    "doi": r"(?:doi:|https?://(?:dx\.)?doi\.org/)?(10\.\d{4,9}/\S+)",
    "arxiv": r"(arxiv:(?:\d{4}\.\d{4,5}|[a-z.-]+/\d{7})(?:v\d+)?)",
    "ads": r"(\d{4}[a-z][\w.&]{14})",
    "url": r"(https?://[^\s/@]+(?:/\S*)?)",
}
_ORCID = re.compile(r"(?:https?://orcid\.org/)?((?:[0-9]{4}-){3}[0-9]{3}[0-9X])")
_REQUIRED = ("title", "version", "license", "publication_date", "creators")
_OPTIONAL = ("description", "publisher", "related_identifiers", "credits")
_MAX_VERSION_LENGTH = 191


class Creator(Struct, frozen=True, omit_defaults=True):
    """A person, written "Family, Given", or an organisation."""

    name: str
    orcid: str | None = None
    affiliations: tuple[str, ...] = ()

    @property
    def person(self) -> tuple[str, str] | None:
        """The family and given names. Where a name splits is never guessed."""
        family, comma, given = self.name.partition(",")
        is_person = comma or self.orcid or self.affiliations
        return (family.strip(), given.strip()) if is_person else None


class Related(Struct, frozen=True):
    """Another work, and how the release relates to it."""

    identifier: str
    scheme: str
    relation: str


class Metadata(Struct, frozen=True, omit_defaults=True):
    """The user's description of a release."""

    title: str
    version: str
    license: str
    publication_date: datetime.date
    creators: tuple[Creator, ...]
    description: str = ""
    publisher: str = "Zenodo"
    related_identifiers: tuple[Related, ...] = ()
    # The works that the release builds on. A build adds those of the public files that it knows.
    credits: tuple[Credit, ...] = ()

    def __post_init__(self) -> None:
        if self.license not in LICENSES:
            raise ValueError(f"unknown license {self.license!r}")


class Summary(Struct, frozen=True, omit_defaults=True):
    """``release.json``: all that the citation files and a Zenodo record are made from."""

    metadata: Metadata
    runs: tuple[str, ...]
    # The first and last night, where the runs have nights.
    collected: tuple[str, ...] = ()
    doi: str = ""


def read_metadata(source: Path | Mapping[str, object]) -> Metadata:
    """Return the metadata in a TOML file or a mapping, or say what is wrong with it."""
    try:
        return _metadata(source if isinstance(source, Mapping) else read_toml(source))
    except RecipeError as error:
        raise BadFileError(str(error)) from None
    except ValueError as error:
        name = "metadata" if isinstance(source, Mapping) else source
        raise BadFileError(f"{name}: {error}") from None


def read_summary(folder: Path) -> Summary:
    """Return a release's own record of its metadata."""
    if not (folder / SUMMARY).is_file():
        raise ArchiveError(f"{folder} has no {SUMMARY}, so it is not a release of edges-archive")
    try:
        return msgspec.json.decode((folder / SUMMARY).read_bytes(), type=Summary)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise DamageError(f"{folder / SUMMARY} is unreadable: {error}") from None


def _metadata(given: Mapping[str, object]) -> Metadata:
    _check_keys(given, _REQUIRED, _OPTIONAL, "")
    title = _line(given["title"], "title")
    if len(title) < 3:
        raise ValueError("title needs at least 3 characters")
    version = given["version"]
    version = _line(str(version) if type(version) is int else version, "version")
    if len(version) > _MAX_VERSION_LENGTH:
        raise ValueError(f"version can have at most {_MAX_VERSION_LENGTH} characters")
    creators = [_creator(item, where) for item, where in _tables(given, "creators")]
    if not creators:
        raise ValueError("give at least one [[creators]] with a name")
    if len(set(creators)) < len(creators):
        raise ValueError("creators lists someone twice")
    related = [_related(item, where) for item, where in _tables(given, "related_identifiers")]
    description = given.get("description", "")
    if description != "":
        _line(description, "description")
    return Metadata(
        title=title,
        version=version,
        license=_one_of(given["license"], tuple(LICENSES), "license"),
        publication_date=_date(given["publication_date"]),
        creators=tuple(creators),
        description=str(description).strip(),
        publisher=_line(given.get("publisher", "Zenodo"), "publisher"),
        related_identifiers=tuple(dict.fromkeys(related)),
        credits=tuple(_credit(item, where) for item, where in _tables(given, "credits")),
    )


def with_credits(about: Metadata, found: Iterable[Credit]) -> Metadata:
    """Return the metadata with more credits, and a related identifier for each that has one."""
    credits: dict[str, Credit] = {}
    for credit in (*found, *about.credits):
        credits.setdefault(credit.identifier or credit.title, credit)
    related = list(about.related_identifiers)
    for credit in credits.values():
        if credit.identifier and all(item.identifier != credit.identifier for item in related):
            related.append(
                _related({"identifier": credit.identifier, "relation": "IsDerivedFrom"}, "")
            )
    return msgspec.structs.replace(
        about, credits=tuple(credits.values()), related_identifiers=tuple(related)
    )


def _credit(given: Mapping[str, object], where: str) -> Credit:
    _check_keys(given, ("authors", "title"), ("year", "identifier", "license"), where)
    authors = given["authors"]
    if not isinstance(authors, list | tuple) or not authors:
        authors = [authors]
    year = given.get("year")
    if year is not None and not (type(year) is int and 1000 <= year <= 9999):
        raise ValueError(f"{where}year must be a number such as 2018, with no quotes")
    identifier = licence = ""
    if "identifier" in given:
        link = {"identifier": given["identifier"], "relation": "IsDerivedFrom"}
        identifier = _related(link, where).identifier
    if "license" in given:
        licence = _line(given["license"], f"{where}license")
    return Credit(
        authors=tuple(_line(author, f"{where}authors") for author in authors),
        title=_line(given["title"], f"{where}title"),
        year=year,
        identifier=identifier,
        license=licence,
    )


def _creator(given: Mapping[str, object], where: str) -> Creator:
    _check_keys(given, ("name",), ("orcid", "affiliation"), where)
    name = _line(given["name"], f"{where}name")
    if name.startswith(","):
        raise ValueError(f'{where}name must be "Family, Given" or an organisation')
    places = given.get("affiliation", [])
    places = places if isinstance(places, list | tuple) else [places]
    return Creator(
        name,
        _orcid(given["orcid"], f"{where}orcid") if "orcid" in given else None,
        tuple(dict.fromkeys(_line(place, f"{where}affiliation") for place in places)),
    )


def _orcid(value: object, key: str) -> str:
    match = _ORCID.fullmatch(_line(value, key))
    if not match:
        raise ValueError(f"{key} {value!r} is not an ORCID: four groups of four digits")
    digits, last = match[1].replace("-", "")[:-1], match[1][-1]
    total = 0
    for digit in digits:
        total = (total + int(digit)) * 2
    if last != "0123456789X"[(12 - total % 11) % 11]:
        raise ValueError(f"{key} {value!r} fails the ORCID check digit; look for a typing error")
    return match[1]


def _related(given: Mapping[str, object], where: str) -> Related:
    _check_keys(given, ("identifier", "relation"), ("scheme",), where)
    identifier = _line(given["identifier"], f"{where}identifier")
    relation = _one_of(given["relation"], RELATIONS, f"{where}relation")
    schemes = tuple(_SCHEMES)
    if "scheme" in given:
        schemes = (_one_of(given["scheme"], schemes, f"{where}scheme"),)
    for scheme in schemes:
        if match := re.fullmatch(_SCHEMES[scheme], identifier, re.IGNORECASE):
            return Related(match[1], scheme, relation)
    raise ValueError(f"{where}identifier {identifier!r} is not of scheme {' or '.join(schemes)}")


def _date(value: object) -> datetime.date:
    try:
        if re.fullmatch(r"[12]\d{3}-\d\d-\d\d", str(value)):
            return datetime.date.fromisoformat(str(value))
    except ValueError:
        pass
    raise ValueError(f"publication_date {str(value)!r} is not a date written like 2026-03-01")


def _tables(given: Mapping[str, object], key: str) -> list[tuple[Mapping[str, object], str]]:
    items = given.get(key, [])
    if not isinstance(items, list | tuple) or not all(isinstance(i, Mapping) for i in items):
        raise ValueError(f"{key} must be tables, each under a line [[{key}]]")
    return [(item, f"{key} {number}: ") for number, item in enumerate(items, 1)]


def _check_keys(
    given: Mapping[str, object], required: tuple[str, ...], optional: tuple[str, ...], where: str
) -> None:
    for key in given:
        if key not in (*required, *optional):
            misplaced = where and key in (*_REQUIRED, *_OPTIONAL)
            hint = "move it above the first [[table]]" if misplaced else ""
            raise ValueError(
                f"{where}unknown key {key!r}; {hint or suggest(str(key), (*required, *optional))}"
            )
    if missing := [key for key in required if key not in given]:
        raise ValueError(f"{where}{', '.join(missing)} must be given")


def _one_of(value: object, choices: tuple[str, ...], key: str) -> str:
    spellings = {choice.lower(): choice for choice in choices}
    text = _line(value, key)
    if text.lower() not in spellings:
        raise ValueError(f"{key} {text!r} is not one of {', '.join(choices)}")
    return spellings[text.lower()]


def _line(value: object, key: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{key} must be text, in quotes, and not empty")
    text = " ".join(value.split())
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError(f"{key} holds a control character")
    return text
