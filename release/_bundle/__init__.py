"""A release on disk: a BagIt folder whose payload is an archive."""
