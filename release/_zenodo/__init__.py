"""Releases to and from Zenodo, through its InvenioRDM API."""
