from .driver import ingest as ingest
from .options import check_options as check_options
from .repeats import find_repeats as find_repeats
from .report import Ingested as Ingested
from .reread import reread_file as reread_file
