from .commit import Ingested as Ingested
from .driver import check_options as check_options
from .driver import ingest as ingest
from .repeats import find_repeats as find_repeats
from .reread import reread_file as reread_file
