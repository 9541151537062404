"""Crashes, failing disks, damage and sharing, as docs/reliability.md promises."""

import os

EXHAUSTIVE = os.environ.get("EDGES_FAULTS") == "all"
