"""Joining the spectra of many nights, without opening thousands of small files each time.

Each raw night has a file of its own. After some years, opening them is most of the cost of adding
one more night. So the step that first takes all nights together also stores them in packs of two
months. Its next product shares every pack in which no night has changed.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline import _results
from edges_archive.analysis.pipeline._execution.worker_context import (
    NIGHT_PACKS,
    SPECTRA,
    WorkerContext,
)
from edges_archive.analysis.pipeline._planning import StepJob
from edges_archive.store._files import read_table, to_columns, write_table
from edges_archive.store._journal import Blob, Product
from edges_archive.store._support import make_id

# From this many nights on, it is quicker to join their tables before converting them.
_MANY_NIGHTS = 16
# From this many nights on, packs save more time than they cost.
_NIGHTS_WORTH_PACKING = 200
_DAYS_PER_PACK = 64
# Spectra take these from their first row, so a table can be joined only where they are alike.
_SAME_IN_EVERY_ROW = (
    "freq_mhz",
    "unit",
    "flag_names",
    "facts",
    "latitude_deg",
    "longitude_deg",
    "height_m",
)


@dataclass(frozen=True)
class JoinedNights:
    """A step's input spectra, and the packs to store with its product, by what they hold."""

    spectra: Spectra | None
    packs: dict[str, Blob] = field(default_factory=dict)


@dataclass(frozen=True)
class _StoredNight:
    """A product, and the file of its spectra."""

    product: Product
    blob: Blob


def joined_nights(context: WorkerContext, job: StepJob) -> JoinedNights:
    """Return the spectra of all the products that feed a job, as one block."""
    nights = [
        _StoredNight(product, blob)
        for product in map(context.products.__getitem__, job.spectra)
        for blob in product.blobs
        if blob.table == SPECTRA
    ]
    if len(nights) >= _MANY_NIGHTS:
        packs: dict[str, Blob] = {}
        if len(nights) >= _NIGHTS_WORTH_PACKING and all(night.product.night for night in nights):
            tables = _packed_tables(context, nights, packs)
        else:
            tables = _tables(context, nights)
        table = _joined_if_alike(tables)
        if table is not None:
            facts = context.facts.get(nights[0].product.step_id)
            return JoinedNights(_results.decode(to_columns(table), facts), packs)
    blocks = [block for block in map(context.spectra, job.spectra) if block is not None]
    if len(blocks) > 1:
        return JoinedNights(Spectra.join(blocks))
    return JoinedNights(blocks[0] if blocks else None)


def _tables(context: WorkerContext, nights: list[_StoredNight]) -> list[pa.Table]:
    return [read_table(context.root_of(night.product), night.blob) for night in nights]


def _packed_tables(
    context: WorkerContext, nights: list[_StoredNight], packs: dict[str, Blob]
) -> list[pa.Table]:
    """Return the nights' tables, from earlier packs where there are any. Fill in ``packs``."""
    earlier = _earlier_packs(context)
    tables = []
    for _, of_pack in itertools.groupby(nights, _pack_number):
        members = list(of_pack)
        key = make_id(*(night.blob.sha256 for night in members))
        if key in earlier:
            packs[key] = earlier[key]
            tables.append(read_table(context.root, earlier[key]))
            continue
        of_members = _tables(context, members)
        pack = _joined_if_alike(of_members)
        if pack is None:
            tables += of_members
        else:
            packs[key] = write_table(context.output_root, NIGHT_PACKS, pack)
            tables.append(pack)
    return tables


def _pack_number(night: _StoredNight) -> int:
    return int(np.datetime64(night.product.night, "D").astype(int)) // _DAYS_PER_PACK


def _earlier_packs(context: WorkerContext) -> dict[str, Blob]:
    packs: dict[str, Blob] = {}
    for product in itertools.chain.from_iterable(context.earlier_work.values()):
        blobs = [blob for blob in product.blobs if blob.table == NIGHT_PACKS]
        packs |= dict(zip(product.notes.get(NIGHT_PACKS, []), blobs, strict=False))
    return packs


def _joined_if_alike(tables: list[pa.Table]) -> pa.Table | None:
    if not all(table.schema.equals(tables[0].schema) for table in tables):
        return None
    joined = pa.concat_tables(tables).combine_chunks()
    for name in set(_SAME_IN_EVERY_ROW).intersection(joined.column_names):
        if not joined[name][1:].equals(joined[name][:-1]):
            return None
    if any(0 < joined[name].null_count < len(joined) for name in ("model", "p_load", "p_noise")):
        return None
    return joined
