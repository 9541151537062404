"""The text files of the legacy C pipeline. The columns at hand decide which."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats, same_channels
from edges_archive.release._export._spectra import blocks_of, q_of, spectrum_of
from edges_archive.store._files import Columns
from edges_archive.store._journal import Reading
from edges_archive.store._support import ArchiveError

# The legacy files scale Q by these, and do not record them.
_T_NS_K, _T_LOAD_K = 1000.0, 300.0
_AMBIENT_K = 296.0
_CALIBRATION = ("receiver_re", "receiver_im", "t_ns_k", "t_load_k", "t_unc_k", "t_cos_k", "t_sin_k")
_LOADS = ("ambient", "hot_load", "open", "short")
_CABLE = ("cable_s11", "cable_s12s21", "cable_s22")
_S11_TABLE = ("receiver", *_LOADS, *_CABLE, "simulator1", "simulator2")
# What s11_modelled.txt calls each quantity.
_MODELLED = {
    "ambient": "amb",
    "hot_load": "hot",
    "open": "open",
    "short": "short",
    "receiver": "lna",
    "cable_s11": "rig_s11",
    "cable_s12s21": "rig_s12",
    "cable_s22": "rig_s22",
}

_log = logging.getLogger("edges_archive")


def table_lines(rows: pa.RecordBatchReader, files: Mapping[str, Reading]) -> Iterator[str]:
    """Return the lines of the legacy file that has this table's columns."""
    names = set(rows.schema.names)
    if "freq_mhz" in names:
        blocks = blocks_of(rows)
        if names >= set(_CALIBRATION):
            return _specal(_only(blocks))
        if names >= {"temperature_k", "time_utc"}:
            return nightly_lines(map(spectrum_of, blocks))
        if "temperature_k" in names:
            return _averaged_table(_only(blocks), files)
        if names >= {"quantity", "re", "im"}:
            return _s11_table(list(itertools.islice(blocks, len(_S11_TABLE) + 1)))
        if names >= {"re", "im"}:
            return _sweep(_only(blocks))
        if "gain" in names and not pa.types.is_list(rows.schema.field("gain").type):
            return _loss(_only(blocks))
    raise ArchiveError(
        "no legacy format has these columns: it needs freq_mhz, with temperature_k, re and im, "
        "gain, or the columns of the view calibrations"
    )


def nightly_lines(chunks: Iterable[Spectra]) -> Iterator[str]:
    """Yield calibrated spectra as blocks of a ``spesum`` file."""
    for position, chunk in enumerate(chunks):
        if position == 0 and chunk.facts.level == "approximate":
            _log.warning(
                "these are %s, but a legacy nightly file is read as calibrated; GSH5 and FITS "
                "say what they hold",
                chunk.facts,
            )
        if chunk.unit != "K" or np.isnat(chunk.time_utc).any():
            raise ArchiveError("a legacy nightly file needs temperatures, each with its time_utc")
        counts = np.nan_to_num(chunk.aux.get("n_integrations", np.ones(len(chunk))), nan=1)
        data = _or_zero(chunk.data)
        model = np.zeros_like(data) if chunk.model is None else _or_zero(chunk.model)
        for row, time_utc in enumerate(chunk.time_utc):
            tail = f"{_stamp(time_utc)} {int(counts[row]):5d}"
            channels = zip(chunk.freq_mhz, data[row], model[row], chunk.flagged[row], strict=True)
            for freq, value, smooth, flagged in channels:
                yield (
                    f"freq {freq:12.6f} tantenna {value:12.6f} K skymodel {smooth:12.6f} K "
                    f"wt {int(not flagged)} {tail}"
                )


def cycle_lines(chunks: Iterable[Spectra], name: str) -> Iterator[str]:
    """Yield the mean of raw cycles as an averaged spectrum; calibrated ones go a block each."""
    stream = iter(chunks)
    first = next(stream)
    if first.unit == "K":
        yield from nightly_lines(itertools.chain([first], stream))
        return
    total = np.zeros(len(first.freq_mhz))
    count = np.zeros(len(first.freq_mhz))
    cycles = 0
    seconds = 0.0
    for chunk in itertools.chain([first], stream):
        if not same_channels(first.freq_mhz, chunk.freq_mhz):
            raise ArchiveError("the selected cycles differ in their channels; narrow --where")
        q = q_of(chunk)
        usable = np.isfinite(q) & ~chunk.flagged
        total += np.where(usable, q, 0).sum(axis=0)
        count += usable.sum(axis=0)
        seconds += ((chunk.time_utc - first.time_utc[0]) / np.timedelta64(1, "s")).sum()
        cycles += len(chunk)
    mean_utc = first.time_utc[0] + np.timedelta64(round(seconds / cycles), "s")
    temperature_k = _T_NS_K * total / np.where(count > 0, count, np.nan) + _T_LOAD_K
    tail = f" {cycles} // {'_'.join(name.split())} {_stamp(mean_utc)}"
    yield from _averaged(first.freq_mhz, temperature_k, count > 0, tail)


def _averaged_table(block: Columns, files: Mapping[str, Reading]) -> Iterator[str]:
    """Return one spectrum as an averaged file, with the count and time that its own file gave."""
    spectrum = spectrum_of(block)
    count = time_utc = None
    if "file_id" in block and (reading := files.get(block["file_id"][0])):
        count = reading.metadata.get("n_integrations")
        time_utc = reading.metadata.get("time_utc")
        if scale := reading.options.get("dicke_scale"):
            _log.warning(
                "the file cannot hold its scale; ingest it with --dicke-scale %g,%g", *scale
            )
    if "n_integrations" in block:
        count = block["n_integrations"][0]
    if not count or not count > 0:
        count = 1
    tail = f" {int(count)} // edges-archive"
    if time_utc:
        tail += f" {_stamp(np.datetime64(time_utc))}"
    return _averaged(spectrum.freq_mhz, spectrum.data[0], ~spectrum.flagged[0], tail)


def _averaged(
    freq_mhz: Floats, temperature_k: Floats, usable: Iterable[bool], tail: str
) -> Iterator[str]:
    """Yield the rows of an averaged file. Only the first ends with ``tail``."""
    for freq, value, weight in zip(freq_mhz, _or_zero(temperature_k), usable, strict=True):
        yield f"{freq:12.6f} {value:12.6f} {int(weight):4d}{tail}"
        tail = ""


def _specal(block: Columns) -> Iterator[str]:
    values = np.column_stack([block[name] for name in _CALIBRATION])
    usable = np.isfinite(values).all(1) & (block.get("weight", 1) > 0)
    for freq, row, weight in zip(block["freq_mhz"], _or_zero(values), usable, strict=True):
        re, im, t_ns, t_load, t_unc, t_cos, t_sin = row
        # Nine decimals where the legacy six would cost half a millikelvin.
        yield (
            f"freq {freq:10.6f} s11lna {re:12.9f} {im:12.9f} sca {t_ns / _T_NS_K:12.9f} "
            f"ofs {_T_LOAD_K - t_load:10.6f} tlnau {t_unc:10.6f} tlnac {t_cos:10.6f} "
            f"tlnas {t_sin:10.6f} wtcal {int(weight)} cal_data"
        )


def _sweep(block: Columns) -> Iterator[str]:
    yield "BEGIN"
    yield from _number_lines([block["freq_mhz"] * 1e6, block["re"], block["im"]], ",")
    yield "END"


def _loss(block: Columns) -> Iterator[str]:
    yield "# freq, loss, tloss [(1 - loss)*Tant]"
    gain = block["gain"]
    yield from _number_lines([block["freq_mhz"], gain, (1 - gain) * _AMBIENT_K], " ")


def _s11_table(blocks: list[Columns]) -> Iterator[str]:
    by_name = {block["quantity"][0]: block for block in blocks}
    orders = (_S11_TABLE, tuple(_MODELLED), tuple(_MODELLED)[: -len(_CABLE)], _CABLE)
    order = next((order for order in orders if set(order) == set(by_name)), None)
    freq_mhz = blocks[0]["freq_mhz"]
    if not order or len(order) != len(blocks):
        raise ArchiveError("these are not the quantities of one legacy S11 table; narrow --where")
    if not all(same_channels(freq_mhz, block["freq_mhz"]) for block in blocks):
        raise ArchiveError("a legacy S11 table needs the same frequencies for every quantity")
    if order[0] == "ambient":
        yield "# freq, " + " ".join(f"{_MODELLED[q]}_{p}" for q in order for p in ("real", "imag"))
    parts = [by_name[quantity][part] for quantity in order for part in ("re", "im")]
    yield from _number_lines([freq_mhz, *parts], " ")


def _number_lines(columns: list[Floats], separator: str) -> Iterator[str]:
    values = np.column_stack(columns).astype(float)
    if not np.isfinite(values).all():
        raise ArchiveError(
            "this legacy format cannot hold null values; leave them out with --where"
        )
    return (separator.join(map(repr, row)) for row in values.tolist())


def _only(blocks: Iterator[Columns]) -> Columns:
    found = list(itertools.islice(blocks, 2))
    if len(found) != 1:
        raise ArchiveError(
            "this legacy format holds one set of increasing frequencies; narrow --where to one"
        )
    return found[0]


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _stamp(time_utc: np.datetime64) -> str:
    # To the nearest second, but never into the next night.
    rounded = (time_utc + np.timedelta64(500, "ms")).astype("datetime64[s]")
    if rounded.astype("datetime64[D]") != time_utc.astype("datetime64[D]"):
        rounded -= np.timedelta64(1, "s")
    return f"{rounded.item():%Y:%j:%H:%M:%S}"
