"""The files that say how to cite a release. Only these change when it gets a DOI."""

import json
import re
from collections.abc import Mapping
from urllib.parse import quote

import msgspec
import yaml

from edges_archive.ingest._fetch import Credit
from edges_archive.release._bundle._metadata import LICENSES, SUMMARY, Creator, Metadata, Summary

_DATACITE_SCHEMES = {"doi": "DOI", "arxiv": "arXiv", "ads": "bibcode", "url": "URL"}


def citation_files(summary: Summary) -> dict[str, bytes]:
    """Return each file's bytes, by name."""
    cff = yaml.safe_dump(_cff(summary), allow_unicode=True, sort_keys=False, width=100)
    return {
        "CITATION.cff": cff.encode(),
        "datacite.json": json_bytes(_datacite(summary)),
        SUMMARY: json_bytes(msgspec.to_builtins(summary)),
    }


def citation_line(summary: Summary) -> str:
    """Return the README's reference, as Markdown."""
    link = f" <https://doi.org/{summary.doi}>" if summary.doi else ""
    return f"> {markdown(reference(summary.metadata))}{link}\n"


def reference(about: Metadata) -> str:
    """Return how to cite a release, as plain text without its DOI."""
    names = "; ".join(creator.name for creator in about.creators)
    year = about.publication_date.year
    return f"{names} ({year}). {about.title}, version {about.version}. Data set."


def credit_text(credit: Credit) -> str:
    """Return how to cite a work that a release builds on."""
    text = "; ".join(credit.authors)
    if credit.year:
        text += f" ({credit.year})"
    text = f"{text.rstrip('.')}. {credit.title.rstrip('.')}."
    if credit.license:
        text += f" Licence: {credit.license}."
    return text


def credit_address(credit: Credit) -> str:
    """Return a work's web address, or nothing. Only these forms are ever made into links."""
    identifier = credit.identifier
    if identifier.lower().startswith(("https://", "http://")):
        return quote(identifier, safe="/:?#&=%@+,;~")
    if identifier.startswith("10."):
        return f"https://doi.org/{quote(identifier)}"
    if identifier.lower().startswith("arxiv:"):
        return f"https://arxiv.org/abs/{quote(identifier.partition(':')[2])}"
    if identifier:
        return f"https://ui.adsabs.harvard.edu/abs/{quote(identifier)}"
    return ""


def license_text(about: Metadata) -> str:
    """Return the notice that puts the release under its licence."""
    names = "; ".join(creator.name for creator in about.creators)
    return (
        f"{about.title}, version {about.version}\n"
        f"Copyright {about.publication_date.year} {names}\n\n"
        f"Licence: {LICENSES[about.license]}\n"
        f"SPDX-License-Identifier: {about.license}\n"
        f"Its full text is at {license_url(about)}\n\n"
        "Input files that others made keep their own terms and credit.\n"
    )


def markdown(text: str) -> str:
    """Return a user's text so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|&#])", r"\\\1", text)


def json_bytes(value: object) -> bytes:
    """Return JSON for people to read."""
    return (json.dumps(value, indent=2, ensure_ascii=False) + "\n").encode()


def without_blanks(items: Mapping[str, object]) -> dict[str, object]:
    """Drop empty values, which the schemas refuse."""
    return {key: value for key, value in items.items() if value}


def license_url(about: Metadata) -> str:
    """Return the address of the licence's full text."""
    return f"https://spdx.org/licenses/{about.license}.html"


def _cff(summary: Summary) -> dict[str, object]:
    about = summary.metadata
    return without_blanks(
        {
            "cff-version": "1.2.0",
            "message": "If you use these data, please cite them as below.",
            "type": "dataset",
            "title": about.title,
            "version": about.version,
            "doi": summary.doi,
            "date-released": about.publication_date.isoformat(),
            "license": about.license,
            "abstract": about.description,
            "authors": [_cff_author(creator) for creator in about.creators],
            "references": [_cff_reference(credit) for credit in about.credits],
        }
    )


def _cff_reference(credit: Credit) -> dict[str, object]:
    return without_blanks(
        {
            "type": "generic",
            "title": credit.title,
            "authors": [_cff_author(Creator(name)) for name in dict.fromkeys(credit.authors)],
            "year": credit.year,
            "doi": credit.identifier.startswith("10.") and credit.identifier,
            "url": credit_address(credit),
        }
    )


def _cff_author(creator: Creator) -> dict[str, object]:
    if not creator.person:
        return {"name": creator.name}
    family, given = creator.person
    return without_blanks(
        {
            "family-names": family,
            "given-names": given,
            "orcid": creator.orcid and f"https://orcid.org/{creator.orcid}",
            "affiliation": "; ".join(creator.affiliations),
        }
    )


def _datacite(summary: Summary) -> dict[str, object]:
    about = summary.metadata
    dates = {"Issued": about.publication_date.isoformat(), "Collected": "/".join(summary.collected)}
    rights = {
        "rights": LICENSES[about.license],
        "rightsUri": license_url(about),
        "rightsIdentifier": about.license,
        "rightsIdentifierScheme": "SPDX",
    }
    related = [
        {
            "relatedIdentifier": item.identifier,
            "relatedIdentifierType": _DATACITE_SCHEMES[item.scheme],
            "relationType": item.relation,
        }
        for item in about.related_identifiers
    ]
    abstract = {"description": about.description, "descriptionType": "Abstract"}
    return without_blanks(
        {
            "doi": summary.doi,
            "types": {"resourceTypeGeneral": "Dataset", "resourceType": "Data release"},
            "titles": [{"title": about.title}],
            "version": about.version,
            "creators": [_datacite_creator(creator) for creator in about.creators],
            "publisher": {"name": about.publisher},
            "publicationYear": str(about.publication_date.year),
            "dates": [{"date": date, "dateType": kind} for kind, date in dates.items() if date],
            "rightsList": [rights],
            "descriptions": [abstract] if about.description else [],
            "relatedIdentifiers": related,
            "schemaVersion": "http://datacite.org/schema/kernel-4",
        }
    )


def _datacite_creator(creator: Creator) -> dict[str, object]:
    family, given = creator.person or ("", "")
    orcid = {
        "nameIdentifier": f"https://orcid.org/{creator.orcid}",
        "nameIdentifierScheme": "ORCID",
        "schemeUri": "https://orcid.org",
    }
    return without_blanks(
        {
            "name": creator.name,
            "nameType": "Personal" if creator.person else "Organizational",
            "familyName": family,
            "givenName": given,
            "nameIdentifiers": [orcid] if creator.orcid else [],
            "affiliation": [{"name": place} for place in creator.affiliations],
        }
    )
