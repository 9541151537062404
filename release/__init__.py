"""What leaves the archive: exports, reports and releases. ``Archive`` is the way in to each."""

__all__: list[str] = []
