"""The view ``channels``: raw spectra, from tiles of integers and from files of floats."""

import itertools
from collections.abc import Iterator

from edges_archive.catalog._sql import TableRow, no_rows, path_list
from edges_archive.catalog._views.contents import SPECTRA, Contents, blob_name
from edges_archive.catalog._views.cycles import CYCLES
from edges_archive.catalog._views.relation import (
    BLOB_NAME,
    BLOB_NAME_LENGTH,
    JournalTable,
    Scope,
    StoredRows,
    View,
    allows,
    column,
)
from edges_archive.store._journal import InputBlob, State
from edges_archive.store._support import ID_LENGTH
from edges_archive.store._tables import CYCLE, FILE_ID, FREQ_MHZ, TILES

_TILE_COLUMNS = (FILE_ID, *TILES.columns)
_FLOAT_COLUMNS = (
    BLOB_NAME,
    column("row_in_file", "The row's position, from 0", "int64"),
    column("unit", "Unit of the data"),
    column("freq_mhz", "Frequency of each channel", "list<float64>", "MHz"),
    column("data", "The spectrum, or the source position's power", "list<float64>"),
    column("p_load", "Power on the internal load", "list<float64>"),
    column("p_noise", "Power on the load plus noise source", "list<float64>"),
)
# A block of tiles is called FILE_ID-HASH.parquet.
_BLOCK_NAME_LENGTH = ID_LENGTH + len("-") + BLOB_NAME_LENGTH


def raw_blocks(state: State) -> list[InputBlob]:
    """Return every stored file of raw spectra, in the order that ``channels`` shows them."""
    return [*state.input_blobs(TILES.name), *state.input_blobs(SPECTRA)]


def _blocks(contents: Contents, table: str, scope: Scope) -> list[InputBlob]:
    inputs = contents.state.input_blobs(table)
    return [one for one in inputs if allows(scope.blocks, one.blob.path)]


def _stretches(channels: frozenset[int], tile_channels: int) -> Iterator[range]:
    """Yield ranges that cover the channels, parted wherever a whole tile is not needed."""
    in_order = sorted(channels)
    first = in_order[0]
    for before, after in itertools.pairwise(in_order):
        if after // tile_channels > before // tile_channels + 1:
            yield range(first, before + 1)
            first = after
    yield range(first, in_order[-1] + 1)


def _tiles_query(contents: Contents, scope: Scope) -> str:
    blobs = [one.blob for one in _blocks(contents, TILES.name, scope)]
    if not blobs or scope.channels == frozenset():
        return no_rows(_TILE_COLUMNS)
    if scope.channels is None:
        return _whole_tiles(contents.paths.of_tiles(blobs, None))

    from edges_archive.store._tiles import TILE_CHANNELS

    tiles = sorted({channel // TILE_CHANNELS for channel in scope.channels})
    whole_tiles = _whole_tiles(contents.paths.of_tiles(blobs, tiles))
    parts = []
    for stretch in _stretches(scope.channels, TILE_CHANNELS):
        # A plain range, so that DuckDB passes over the other tiles, which were not checked.
        first_tile_start = stretch.start - stretch.start % TILE_CHANNELS
        wanted = (
            f"greatest({stretch.start} - first_channel, 0) + 1 : {stretch.stop} - first_channel"
        )
        parts.append(f"""
            SELECT
                file_id,
                cycle,
                greatest(first_channel, {stretch.start}) AS first_channel,
                k_source[{wanted}] AS k_source,
                k_load[{wanted}] AS k_load,
                k_noise[{wanted}] AS k_noise
            FROM ({whole_tiles}) AS tiles
            WHERE tiles.first_channel BETWEEN {first_tile_start} AND {stretch.stop - 1}
        """)
    return " UNION ALL ".join(parts)


def _whole_tiles(paths: list[str]) -> str:
    return f"""
        SELECT
            left(right(filename, {_BLOCK_NAME_LENGTH}), {ID_LENGTH}) AS file_id,
            cycle, first_channel, k_source, k_load, k_noise
        FROM read_parquet({path_list(paths)}, filename = true, hive_partitioning = false)
    """


STORED_TILES = StoredRows(
    name="internal.stored_tiles",
    meaning=TILES.meaning,
    columns=_TILE_COLUMNS,
    narrowed_by=("blocks", "channels"),
    query=_tiles_query,
)


def _floats_query(contents: Contents, scope: Scope) -> str:
    paths = contents.paths.of([one.blob for one in _blocks(contents, SPECTRA, scope)])
    if not paths:
        return no_rows(_FLOAT_COLUMNS)
    return f"""
        SELECT
            right(filename, {BLOB_NAME_LENGTH}) AS name,
            file_row_number AS row_in_file,
            unit, freq_mhz, data, p_load, p_noise
        FROM read_parquet(
            {path_list(paths)}, filename = true, file_row_number = true, hive_partitioning = false
        )
    """


STORED_FLOATS = StoredRows(
    name="internal.stored_float_inputs",
    meaning="Ingested spectra that are kept as floats.",
    columns=_FLOAT_COLUMNS,
    narrowed_by=("blocks",),
    query=_floats_query,
)


def _float_inputs(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for one in _blocks(contents, SPECTRA, scope):
        yield {
            "file_id": one.file_id,
            "first_cycle": one.blob.first_cycle,
            "name": blob_name(one.blob),
        }


FLOAT_INPUTS = JournalTable(
    name="internal.float_inputs",
    meaning="Which cycles each file of ingested float spectra holds.",
    columns=(FILE_ID, column("first_cycle", "Cycle of its first row", "int32"), BLOB_NAME),
    narrowed_by=("blocks",),
    rows=_float_inputs,
)

CHANNELS = View(
    name="channels",
    meaning=(
        "Raw spectra, a row per cycle and channel. Name a file_id, cycles or frequencies, or join "
        "`integrations` to name nights and times."
    ),
    columns=(
        FILE_ID,
        CYCLE,
        column("channel", "Channel number, from 0", "int32"),
        FREQ_MHZ,
        column("p_source", "Linear power on the antenna or source", "float64"),
        column("p_load", "Linear power on the internal load", "float64"),
        column("p_noise", "Linear power on the load plus noise source", "float64"),
        column("q", "(p_source - p_load) / (p_noise - p_load); null if that is 0", "float64"),
        column("temperature_k", "For files that hold temperatures", "float64", "K"),
    ),
    uses=(CYCLES.name, STORED_TILES.name, STORED_FLOATS.name, FLOAT_INPUTS.name),
    sql="""
        WITH from_tiles AS (
            SELECT
                file_id, cycle, first_mhz, channel_width_mhz,
                (first_channel + unnest(range(len(k_source))))::INTEGER AS channel,
                pow(10, -unnest(k_source) / 1e6) AS p_source,
                pow(10, -unnest(k_load) / 1e6) AS p_load,
                pow(10, -unnest(k_noise) / 1e6) AS p_noise
            FROM internal.stored_tiles()
            JOIN internal.cycles USING (file_id, cycle)
        ),
        from_floats AS (
            SELECT
                cycles.file_id, cycles.cycle, unit,
                unnest(range(len(data)))::INTEGER AS channel,
                unnest(freq_mhz) AS freq_mhz,
                unnest(data) AS data,
                unnest(p_load) AS p_load,
                unnest(p_noise) AS p_noise
            FROM internal.stored_float_inputs()
            JOIN internal.float_inputs AS inputs USING (name)
            JOIN internal.cycles AS cycles
                ON cycles.file_id = inputs.file_id
                AND cycles.cycle = inputs.first_cycle + row_in_file
        )
        SELECT
            file_id, cycle, channel,
            first_mhz + channel * channel_width_mhz AS freq_mhz,
            p_source, p_load, p_noise,
            (p_source - p_load) / nullif(p_noise - p_load, 0) AS q,
            NULL::DOUBLE AS temperature_k
        FROM from_tiles
        UNION ALL
        SELECT
            file_id, cycle, channel, freq_mhz,
            CASE unit WHEN 'power' THEN data END AS p_source,
            p_load, p_noise,
            CASE unit
                WHEN 'q' THEN data
                WHEN 'power' THEN (data - p_load) / nullif(p_noise - p_load, 0)
            END AS q,
            CASE unit WHEN 'K' THEN data END AS temperature_k
        FROM from_floats
    """,
)

RELATIONS = (STORED_TILES, STORED_FLOATS, FLOAT_INPUTS, CHANNELS)
