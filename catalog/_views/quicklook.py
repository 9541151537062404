"""The view ``quicklook``: each sky cycle in a few coarse channels, for waterfall plots."""

from edges_archive.catalog._sql import parquet_query
from edges_archive.catalog._views.contents import Contents
from edges_archive.catalog._views.cycles import CYCLES
from edges_archive.catalog._views.relation import Scope, StoredRows, View, allows, column
from edges_archive.store._tables import CYCLE, FILE_ID, LST_HOURS, NIGHT, TABLES, TIME_UTC

_BLOCKS = TABLES["quicklook_blocks"]


def _blocks_query(contents: Contents, scope: Scope) -> str:
    state = contents.state
    stored = state.input_blobs(_BLOCKS.name)
    paths = contents.paths.of([one.blob for one in stored if allows(scope.file_ids, one.file_id)])

    having = {one.file_id for one in stored}
    lacking = {one.file_id for one in state.input_blobs("cycles")} - having
    older = [state.files[i] for i in sorted(lacking) if allows(scope.file_ids, i)]
    paths += contents.paths.of_new_quicklooks([one for one in older if state.is_whole(one)])
    return parquet_query(paths, _BLOCKS.columns)


STORED_QUICKLOOK = StoredRows(
    name="internal.stored_quicklook",
    meaning=_BLOCKS.meaning,
    columns=_BLOCKS.columns,
    narrowed_by=("file_ids",),
    query=_blocks_query,
)
QUICKLOOK = View(
    name="quicklook",
    meaning="Each sky cycle's Q in up to 128 coarse channels, good to six digits.",
    columns=(
        FILE_ID,
        CYCLE,
        NIGHT,
        TIME_UTC,
        LST_HOURS,
        column("freq_mhz", "Centre of the coarse channel", "float64", "MHz"),
        column("q_mean", "Mean of Q in it; null if Q is nowhere defined", "float64"),
        column("q_max", "Largest Q in it, which shows narrow RFI", "float64"),
    ),
    uses=(STORED_QUICKLOOK.name, CYCLES.name),
    sql="""
        SELECT
            file_id, cycle, night, time_utc, lst_hours,
            blocks.first_mhz + unnest(range(len(q_mean))) * blocks.width_mhz AS freq_mhz,
            unnest(q_mean) AS q_mean,
            unnest(q_max) AS q_max
        FROM internal.stored_quicklook() AS blocks
        JOIN internal.cycles USING (file_id, cycle)
    """,
)

RELATIONS = (STORED_QUICKLOOK, QUICKLOOK)
