from .keeping import clean_archive as clean_archive
from .keeping import copy_archive as copy_archive
from .keeping import verify_store as verify_store
