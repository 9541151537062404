"""What the spectra of an ingested file are."""

from edges_archive.analysis import Facts
from edges_archive.analysis._basics import (
    FACTS_OF_GSH5_UNIT,
    IMPORTED_NIGHTS,
    RAW_CYCLES,
    facts_from_json,
)
from edges_archive.store._journal import Reading


def facts_of_reading(reading: Reading) -> Facts:
    """Return what an ingested file's spectra are, from what its reader recorded."""
    tables = {blob.table for blob in reading.blobs}
    if isinstance(reading.metadata.get("facts"), str):
        facts = facts_from_json(reading.metadata["facts"])
    elif "imported_spectra" in tables:
        facts = IMPORTED_NIGHTS
    elif "float_spectra" in tables:
        facts = FACTS_OF_GSH5_UNIT.get(reading.metadata.get("data_unit", ""), Facts())
    else:
        facts = RAW_CYCLES
    return with_dicke_scale(facts, reading)


def with_dicke_scale(facts: Facts, reading: Reading) -> Facts:
    """Return the facts of uncalibrated temperatures, with any constants given at ingest."""
    if "dicke_scale" in reading.options and facts.level in ("approximate", "unknown"):
        t_ns_k, t_load_k = reading.options["dicke_scale"]
        facts = facts.replace(level="approximate", t_ns_k=t_ns_k, t_load_k=t_load_k)
    return facts
