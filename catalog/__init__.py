"""The DuckDB catalog: tables and views over the store, and selections."""

__all__: list[str] = []
