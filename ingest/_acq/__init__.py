"""ACQ files, the text that the EDGES spectrometers write: reading, storing and giving back."""

from edges_archive.ingest._acq._format import format_cycles, format_header, k_of_power
from edges_archive.ingest._acq._original import write_original
from edges_archive.ingest._acq._store import READER_VERSION, StoredAcq, recognises, store_acq

__all__ = [
    "READER_VERSION",
    "StoredAcq",
    "format_cycles",
    "format_header",
    "k_of_power",
    "recognises",
    "store_acq",
    "write_original",
]
