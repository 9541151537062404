"""The files that say how to cite a release. Only these change when it gets a DOI."""

import json
import re
from collections.abc import Mapping

import msgspec
import yaml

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
    about = summary.metadata
    names = "; ".join(creator.name for creator in about.creators)
    text = f"{names} ({about.publication_date.year}). {about.title}, version {about.version}."
    link = f" <https://doi.org/{summary.doi}>" if summary.doi else ""
    return f"> {markdown(text)} Data set.{link}\n"


def license_text(about: Metadata) -> str:
    """Return the notice that puts the release under its licence."""
    names = "; ".join(creator.name for creator in about.creators)
    return (
        f"{about.title}, version {about.version}\n"
        f"Copyright {about.publication_date.year} {names}\n\n"
        f"Licence: {LICENSES[about.license]}\n"
        f"SPDX-License-Identifier: {about.license}\n"
        f"Its full text is at {_license_url(about)}\n\n"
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


def _license_url(about: Metadata) -> str:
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
        "rightsUri": _license_url(about),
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
