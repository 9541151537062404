"""Every format but ACQ, in the order in which they are tried."""

from edges_archive.ingest._formats import (
    averaged,
    beam_exports,
    beams,
    gsh5,
    imported,
    legacy_results,
    logs,
    losses,
    metadata,
    nightly,
    s11_tables,
    sky,
    thermistor,
    vna,
)
from edges_archive.ingest._reader import Reader, Source
from edges_archive.ingest._text import encoding_of, glimpse

# Formats that name themselves come first; bare tables of numbers, known by their shape, last.
READERS: tuple[Reader, ...] = (
    gsh5.READER,
    sky.HEALPIX,
    metadata.READER,
    metadata.NOTES,
    beams.TABLE,
    beams.FAR_FIELD,
    beam_exports.READER,
    vna.READER,
    thermistor.READER,
    logs.NAMED,
    logs.CODED,
    nightly.READER,
    legacy_results.SPECAL,
    legacy_results.FIGURE,
    legacy_results.CALIBRATED_LOAD,
    imported.FLAGS,
    imported.FACTORS,
    averaged.READER,
    thermistor.VOLTAGE,
    s11_tables.MODELLED,
    s11_tables.CALIBRATED,
    s11_tables.CABLE,
    sky.GRID,
    losses.READER,
)


def why_unread(source: Source) -> str:
    """Say why a file that no reader recognises is passed over."""
    if source.head.startswith(b"SIMPLE  ="):
        return "a FITS file that is not a HEALPix map"
    if source.head.startswith(b"\x89HDF"):
        return "an HDF5 file that is not GSH5"
    if source.head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        return "a pickle, which is never loaded"
    if source.name.lower().endswith((".xls", ".xlsx", ".ods")):
        return "a workbook; save the sheet as CSV"
    if b"\0" in source.head[:1024] and encoding_of(source.head) == "utf-8":
        return "a binary file of no known format"
    seen = glimpse(source)
    if len(seen.rows) > 2:
        return f"a table of {seen.width} columns of numbers, in no known format"
    return "text in no known format"
