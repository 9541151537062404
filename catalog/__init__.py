"""The DuckDB catalog: tables and views over the store, and selections. Use it through ``Archive``."""

__all__: list[str] = []
