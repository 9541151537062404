"""A release's metadata, as the body of a Zenodo record."""

import html
from typing import Any

from edges_archive.release._bundle import LICENSES, Creator, Related, Summary, without_blanks
from edges_archive.release._zenodo._packs import INDEX

# Licences whose id in Zenodo's vocabulary is known. Others go as text, which cannot be dropped.
_LISTED_LICENSES = ("cc-by-4.0", "cc0-1.0", "cc-by-sa-4.0", "mit", "bsd-3-clause")


def mark(release_id: str, part: int) -> str:
    """Return the words in a record's description by which a lost draft is found again."""
    return f"Release id {release_id}, part {part + 1}."


def record_body(summary: Summary, release_id: str, part: int, dois: list[str]) -> dict[str, Any]:
    """Return the body of one record. ``dois`` has an item for each, empty until reserved."""
    about = summary.metadata
    links = [(dois[0], "IsPartOf")] if part else [(doi, "HasPart") for doi in dois[1:]]
    related = [*about.related_identifiers, *(Related(d, "doi", kind) for d, kind in links if d)]
    licence = about.license.lower()
    as_text: dict[str, Any] = {"title": {"en": LICENSES[about.license]}}
    collected = {"date": "/".join(summary.collected), "type": {"id": "collected"}}
    metadata = {
        "resource_type": {"id": "dataset"},
        "title": f"{about.title} (part {part + 1} of {len(dois)})" if part else about.title,
        "version": about.version,
        "publication_date": about.publication_date.isoformat(),
        "publisher": about.publisher,
        "creators": [_creator(creator) for creator in about.creators],
        "rights": [{"id": licence} if licence in _LISTED_LICENSES else as_text],
        "description": _description(about.description, dois[0])
        + f"<p>{mark(release_id, part)}</p>",
        "dates": [collected] if summary.collected else [],
        "related_identifiers": [
            {
                "identifier": item.identifier,
                "scheme": item.scheme,
                "relation_type": {"id": item.relation.lower()},
            }
            for item in related
        ],
    }
    return {
        "access": {"record": "public", "files": "public"},
        "files": {"enabled": True},
        "metadata": without_blanks(metadata),
    }


def _description(text: str, doi: str) -> str:
    paragraphs = [html.escape(part) for part in text.split("\n\n") if part.strip()]
    paragraphs.append(
        f"The ZIP files unpack into one BagIt folder, and {INDEX} in the main record lists them. "
        f"<code>edges-archive fetch {doi or 'DOI'} --out DIR</code> downloads and checks it."
    )
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)


def _creator(creator: Creator) -> dict[str, Any]:
    who: dict[str, Any] = {"type": "organizational", "name": creator.name}
    if creator.person:
        family, given = creator.person
        orcids = [{"scheme": "orcid", "identifier": creator.orcid}] if creator.orcid else []
        who = {"type": "personal", "family_name": family, "given_name": given}
        who["identifiers"] = orcids
    places = [{"name": place} for place in creator.affiliations]
    return without_blanks({"person_or_org": without_blanks(who), "affiliations": places})
