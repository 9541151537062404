from .keeping import clean_archive as clean_archive
from .keeping import copy_archive as copy_archive
from .keeping import require_sound_journal as require_sound_journal
from .verifying import repair_archive as repair_archive
from .verifying import verify_archive as verify_archive
from .verifying import verify_release as verify_release
from .verifying import verify_store as verify_store
