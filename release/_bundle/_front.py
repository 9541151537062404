"""What a release's front page says of it: authors, licence, citation, credit and downloads."""

from collections.abc import Iterable

from edges_archive.release._bundle._bag import PAYLOAD
from edges_archive.release._bundle._citation import (
    credit_address,
    credit_text,
    license_url,
    reference,
)
from edges_archive.release._bundle._layout import INPUT_FILES, PROVENANCE, README, SPECTRA
from edges_archive.release._bundle._metadata import LICENSES, Summary
from edges_archive.release._report import FrontMatter, Link

_DOCUMENTS = {
    README: "How to check, open and vary the release, and what every column means",
    "CITATION.cff": "The citation, for reference managers",
    "LICENSE": "The licence notice",
    f"{PAYLOAD}/{INPUT_FILES}": "Every input file, with its SHA-256",
    f"{PAYLOAD}/{PROVENANCE}": "The lineage, as PROV-JSON",
}


def front_matter(summary: Summary, results: Iterable[str]) -> FrontMatter:
    """Return the top of the front page. ``results`` are the headline files' names."""
    about = summary.metadata
    citation = reference(about)
    if summary.doi:
        citation += f" doi:{summary.doi}"
    downloads = [Link("", f"{PAYLOAD}/{SPECTRA}/{name}") for name in sorted(results)]
    downloads += [Link(meaning, path) for path, meaning in _DOCUMENTS.items()]
    return FrontMatter(
        authors=[creator.name for creator in about.creators],
        description=[part for part in about.description.split("\n\n") if part.strip()],
        citation=citation,
        license=Link(LICENSES[about.license], license_url(about)),
        credits=[Link(credit_text(credit), credit_address(credit)) for credit in about.credits],
        downloads=downloads,
    )
