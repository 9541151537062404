"""The science, as pure functions of arrays, and ``pipeline``, which runs recipes."""

from edges_archive.analysis._spectra import EDGES_SITE, Site, Spectra, Stamp

__all__ = ["EDGES_SITE", "Site", "Spectra", "Stamp"]
