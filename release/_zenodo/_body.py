"""A release's metadata, as the body of a Zenodo record."""

import html

from edges_archive.release._bundle import Creator, Related, Summary, credit_text, without_blanks
from edges_archive.release._zenodo._packs import INDEX


def mark(release_id: str, part: int) -> str:
    """Return the words in a record's description by which a lost draft is found again."""
    return f"Release id {release_id}, part {part + 1}."


def record_body(
    summary: Summary, release_id: str, part: int, dois: list[str], preview: str | None = None
) -> dict[str, object]:
    """Return the body of one record.

    ``dois`` has an item for each record, empty until reserved. ``preview`` is the file that the
    record's page opens on, which must have been uploaded already.
    """
    about = summary.metadata
    links = [(dois[0], "IsPartOf")] if part else [(doi, "HasPart") for doi in dois[1:]]
    related = [*about.related_identifiers, *(Related(d, "doi", kind) for d, kind in links if d)]
    collected = {"date": "/".join(summary.collected), "type": {"id": "collected"}}
    metadata = {
        "resource_type": {"id": "dataset"},
        "title": f"{about.title} (part {part + 1} of {len(dois)})" if part else about.title,
        "version": about.version,
        "publication_date": about.publication_date.isoformat(),
        "publisher": about.publisher,
        "creators": [_creator(creator) for creator in about.creators],
        "rights": [{"id": about.license.lower()}],
        "description": _description(summary, dois[0]) + f"<p>{mark(release_id, part)}</p>",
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
        "files": without_blanks({"enabled": True, "default_preview": preview}),
        "metadata": without_blanks(metadata),
    }


def _description(summary: Summary, doi: str) -> str:
    about = summary.metadata
    paragraphs = [html.escape(part) for part in about.description.split("\n\n") if part.strip()]
    paragraphs += [f"It builds on: {html.escape(credit_text(one))}" for one in about.credits]
    paragraphs.append(
        f"The ZIP files unpack into one BagIt folder, and {INDEX} in the main record lists them. "
        f"<code>edges-archive fetch {doi or 'DOI'} --out DIR</code> downloads and checks it."
    )
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)


def _creator(creator: Creator) -> dict[str, object]:
    who: dict[str, object] = {"type": "organizational", "name": creator.name}
    if creator.person:
        family, given = creator.person
        orcids = [{"scheme": "orcid", "identifier": creator.orcid}] if creator.orcid else []
        who = {"type": "personal", "family_name": family, "given_name": given}
        who["identifiers"] = orcids
    places = [{"name": place} for place in creator.affiliations]
    return without_blanks({"person_or_org": without_blanks(who), "affiliations": places})
