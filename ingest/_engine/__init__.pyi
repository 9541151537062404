from .driver import ingest as ingest
from .options import checked_options as checked_options
from .quicklook import add_quicklooks as add_quicklooks
from .repeats import find_overlaps as find_overlaps
from .repeats import needs_spectra as needs_spectra
from .report import Ingested as Ingested
from .reread import reread_file as reread_file
