"""Flags that were decided elsewhere."""

from edges_archive.analysis.pipeline.steps._flagging.bands import flag_bands as flag_bands
from edges_archive.analysis.pipeline.steps._flagging.flag_tables import (
    imported_channel_flags as imported_channel_flags,
)
from edges_archive.analysis.pipeline.steps._flagging.flag_tables import (
    imported_flags as imported_flags,
)
