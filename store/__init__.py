"""The on-disk format: table schemas, Parquet files, the journal and atomic commits."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__: list[str] = []
