from ._store import MARKER as MARKER
from ._store import Store as Store
from ._store import write_marker as write_marker
