"""One HTML file, which needs no network, about some runs or a whole archive."""

from edges_archive.release._report._page import render_report, write_report

__all__ = ["render_report", "write_report"]
