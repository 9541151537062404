"""Every format but ACQ, in the order in which they are tried."""

import dataclasses

from edges_archive.ingest._formats import (
    averaged,
    beam_exports,
    beam_factors,
    beams,
    edges3_logs,
    flag_tables,
    gsh5,
    legacy_results,
    logs,
    losses,
    metadata,
    nightly,
    s11_tables,
    sky,
    switch_voltage,
    thermistor,
    vna,
)
from edges_archive.ingest._formats._gsh5_history import gsh5_data_unit, gsh5_history
from edges_archive.ingest._formats.gsh5 import GSH5_LOADS, UNIX_EPOCH_JD
from edges_archive.ingest._reader import Reader, Source
from edges_archive.ingest._text import encoding_of, glimpse

__all__ = ["GSH5_LOADS", "READERS", "UNIX_EPOCH_JD", "gsh5_data_unit", "gsh5_history", "why_unread"]


def _up_to(limit_mib: int, reader: Reader) -> Reader:
    """Return a reader that refuses a larger file as soon as it recognises one.

    The limits keep a worker within its 500 MB of memory.
    """

    def recognises(source: Source) -> bool:
        if not reader.recognises(source):
            return False
        size_mib = source.path.stat().st_size / 2**20
        if size_mib > limit_mib:
            raise source.refuse(
                f"the file is {size_mib:,.0f} MiB, over the limit of {limit_mib:,} MiB for its "
                f"format ({reader.name}); split it into smaller files"
            )
        return True

    return dataclasses.replace(reader, recognises=recognises)


# Formats that name themselves come first; bare tables of numbers, known by their shape, last.
READERS: tuple[Reader, ...] = (
    gsh5.READER,
    sky.HEALPIX,
    metadata.READER,
    _up_to(64, metadata.NOTES),
    _up_to(256, beams.TABLE),
    _up_to(2048, beams.FAR_FIELD),
    _up_to(256, beam_exports.READER),
    _up_to(64, vna.READER),
    _up_to(256, thermistor.READER),
    _up_to(256, logs.READER),
    _up_to(128, edges3_logs.READER),
    _up_to(128, nightly.READER),
    _up_to(64, legacy_results.SPECAL),
    _up_to(64, legacy_results.FIGURE_1),
    _up_to(64, legacy_results.FIGURE_2),
    _up_to(64, legacy_results.CALIBRATED_LOAD),
    _up_to(128, flag_tables.READER),
    _up_to(64, beam_factors.READER),
    _up_to(64, averaged.READER),
    _up_to(64, switch_voltage.READER),
    _up_to(64, s11_tables.MODELLED),
    _up_to(64, s11_tables.CALIBRATED),
    _up_to(64, s11_tables.CABLE),
    _up_to(64, sky.GRID),
    _up_to(64, losses.READER),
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
