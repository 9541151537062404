from .verifying import repair_archive as repair_archive
from .verifying import require_sound_journal as require_sound_journal
from .verifying import verify_archive as verify_archive
from .verifying import verify_release as verify_release
