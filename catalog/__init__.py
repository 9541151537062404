"""The DuckDB catalog: tables and views over the store, and selections."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__: list[str] = []
