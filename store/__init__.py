"""The on-disk format: table schemas, Parquet files, the journal and atomic commits."""

__all__: list[str] = []
