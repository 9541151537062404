"""How a table is declared. Parquet metadata, catalog comments and the docs all come from this."""

from dataclasses import dataclass
from typing import Literal

Scalar = Literal["bool", "int32", "int64", "float64", "string", "binary", "date", "timestamp"]
ColumnType = Scalar | Literal["list<int32>", "list<int64>", "list<float64>", "list<string>"]

SQL_TYPES: dict[ColumnType, str] = {
    "bool": "BOOLEAN",
    "int32": "INTEGER",
    "int64": "BIGINT",
    "float64": "DOUBLE",
    "string": "VARCHAR",
    "binary": "BLOB",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "list<int32>": "INTEGER[]",
    "list<int64>": "BIGINT[]",
    "list<float64>": "DOUBLE[]",
    "list<string>": "VARCHAR[]",
}


@dataclass(frozen=True)
class Column:
    """One column, with its unit ("" for none) and meaning."""

    name: str
    type: ColumnType
    unit: str
    meaning: str


@dataclass(frozen=True)
class Table:
    """One kind of Parquet file.

    The catalog gives an ``input`` table a view of the same name over the ingested files, and a
    ``result`` table one with ``run`` and ``step`` in front. An ``internal`` one gets no view of
    its own.
    """

    name: str
    origin: Literal["input", "result", "internal"]
    meaning: str
    columns: tuple[Column, ...]


FILE_ID = Column("file_id", "string", "", "The first 16 hex digits of the file's SHA-256")
CYCLE = Column("cycle", "int32", "", "Position among the file's whole cycles, from 0")
NIGHT = Column("night", "date", "", "UTC date")
TIME_UTC = Column("time_utc", "timestamp", "", "Time, in UTC")
FREQ_MHZ = Column("freq_mhz", "float64", "MHz", "Frequency")
LST_HOURS = Column("lst_hours", "float64", "h", "Apparent local sidereal time at the true site")
LST_BIN_HOURS = Column("lst_bin_hours", "float64", "h", "Centre of the LST bin; null without bins")
N_INTEGRATIONS = Column("n_integrations", "int64", "", "Number of cycles")
