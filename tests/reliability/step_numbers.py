"""What every step gives on fixed, simulated inputs. Running this adds new lineages to the record.

A lineage is a step with its version and settings, and those of all steps behind it. Numbers that
are recorded for one are never replaced, so a step whose numbers change needs a new version.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from edges_archive import Archive
from edges_archive.store._files.parquet import read_table
from edges_archive.store._support.hashes import make_id
from tests.analysis import lab_model as lab
from tests.analysis.lab_layouts import write_edges3, write_release
from tests.tiny import times_utc, write_day

RECORD = Path(__file__).with_suffix(".json")
FREQ_MHZ = np.linspace(40, 110, 141)
# Another processor or BLAS rounds differently. For a spectrum this allows about 0.002 mK.
ABSOLUTE, RELATIVE = 1e-7, 1e-9

_FEW_CYCLES = "[select]\nwhere = \"instrument = 'low' AND source = 'antenna'\"\n[dicke]\n"
CALIBRATED = (
    _FEW_CYCLES
    + """[receiver]
    from_run = "lab"
    [antenna_s11]
    sweep = "name = 'blade.s1p'"
    [average_cycles]
    band_mhz = [51.0, 99.0]
    [calibrate]
    [balun_loss]
    """
)
# These choose inputs for other steps, and have no numbers of their own.
WITHOUT_PRODUCTS = {"nearest_calibration"}
RECIPES = {
    "lab": """include = "b18-raw-receiver"
        [reach]
        [series_antenna_s11]
        sweep_range = [1, 4]""",
    "edges3": """include = "edges3-receiver"
        [receiver]
        solver = "one_shot"
        [swept_antenna_s11]""",
    "edges3_antenna": "[edges3_antenna_s11]",
    "tables": """[table_sweeps]
        [table_cable]
        [table_antenna_s11]
        [imported_receiver]""",
    "field": Path(__file__).with_name("every_step.toml").read_text(),
    "imported_beam": CALIBRATED + "[imported_beam]",
    "gridded_beam": CALIBRATED + "[beam_terms]\nlst_step_hours = 1.0\n[gridded_beam]",
    "undone": CALIBRATED
    + """[imported_beam]
        [assumed_beam]
        [decalibrate]
        [again]
        step = "calibrate"
        [restore_beam]""",
    "by_hand": _FEW_CYCLES + "[manual_flags]\n[average_cycles]",
    "night_noise": _FEW_CYCLES
    + """[average_cycles]
        band_mhz = [50.0, 100.0]
        [fit_model]
        [average_nights]
        [fit]
        noise = "nights"
        method = "optimum"
        """,
    "binned": _FEW_CYCLES + "[bin_lst]\nwidth_hours = 6.0\n[bin_boxcar]",
    "gathered": _FEW_CYCLES + "[gather]\nband_mhz = [70.0, 80.0]",
}


def _write_table(path, *columns, header="", row=None, separator=" "):
    row = row or separator.join(["{:.9f}"] * len(columns))
    lines = [row.format(*values) for values in zip(*columns, strict=True)]
    lab.write(path, "\n".join([header, *lines, ""]).lstrip())


def _write_sky(raw):
    from astropy.io import fits

    kelvin = 30 + 10 * np.cos(np.arange(12 * 8**2) / 40)
    table = fits.BinTableHDU.from_columns([fits.Column("TEMPERATURE", "D", "K", array=kelvin)])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=8, COORDSYS="G")
    table.writeto(raw / "sky_408MHz.fits")
    elevation, lines = np.arange(0, 91, 15), []
    for freq in range(40, 101, 2):
        lines += [f"#FREQUENCY {freq} MHz amp in dB", "# " + " ".join(map(str, elevation))]
        for azimuth in range(0, 360, 30):
            db = 7 - (90 - elevation) ** 2 * (3 + np.cos(np.deg2rad(2 * azimuth))) * freq / 1e5
            lines.append(f"az {azimuth} " + " ".join(f"{value:.6f}" for value in db))
    lab.write(raw / "azelq.txt", "\n".join([*lines, ""]))


def _write_tables(raw):
    freq, antenna = FREQ_MHZ, lab.reflection("antenna", FREQ_MHZ)
    lab.write_sweep(raw / "blade.s1p", freq, antenna)
    _write_table(
        raw / "smooth.csv", freq, antenna.real, antenna.imag, header="freq,real,imag", separator=","
    )
    gammas = [lab.delayed(freq, 0.09 * n, n) for n in range(1, 11)]
    _write_table(raw / "s11.txt", freq, *(part for g in gammas for part in (g.real, g.imag)))
    _write_table(raw / "ground_loss.txt", freq, freq / 2e4)
    _write_table(raw / "factors.csv", freq, 1 + freq / 1e4, header="freq_mhz,factor", separator=",")
    t_ns, t_load, *waves = lab.temperatures(freq)
    row = "freq {:.6f} s11lna 0.01 0.02 sca {:.6f} ofs {:.6f} tlnau {:.6f} tlnac {:.6f} "
    row += "tlnas {:.6f} wtcal 1 cal_data"
    _write_table(raw / "specal.txt", freq, t_ns / 1000, 300 - t_load, *waves, row=row)
    times = np.concatenate([times_utc(day) for day in range(4)]).tolist()
    row = "{:%Y:%j:%H:%M:%S} rack_temp 300.00 Kelvin, ambient_temp {:.2f} Kelvin"
    _write_table(raw / "weather.txt", times, 296 + 10 * np.sin(range(len(times))), row=row)
    lab.write(raw / "cycle_flags.csv", f"time_utc,flagged\n{times[12].isoformat()},1\n")
    lab.write(raw / "channel_flags.csv", "night,freq_mhz,flagged\n2016-09-01,75.0,1\n")


def archive_of_inputs(folder):
    """Return an archive of files that only the tests' own formulas have written."""
    raw = folder / "raw"
    write_release(raw / "release")
    write_edges3(raw / "edges3", 2022, 316, 393.22, "2022_319_14")
    for day in range(4):
        write_day(raw, day)
    _write_tables(raw)
    _write_sky(raw)
    archive = Archive(folder / "archive", create=True)
    done = archive.ingest(raw, workers=1)
    assert not done.refused and not done.skipped, done  # noqa: PT018
    archive.flag(reason="a night", nights=["2016-09-02"], by="test")
    archive.flag(reason="a band", band_mhz=(70, 72), by="test")
    return archive


def _digest(column):
    """Return a column's size, mean and projection on a fixed pattern, if it has numbers."""
    if pa.types.is_list(column.type):
        column = pc.list_flatten(column)
    if not any(is_a(column.type) for is_a in (pa.types.is_floating, pa.types.is_integer)):
        if not pa.types.is_boolean(column.type):
            return None
        column = column.cast(pa.int8())
    values = column.to_numpy().astype(float)
    if not np.isfinite(values).any():
        return None
    values = np.nan_to_num(values, nan=-1, posinf=2, neginf=-2)
    pattern = np.cos(np.arange(len(values)) ** 2.0) / np.sqrt(len(values))
    digest = (np.sqrt(np.mean(values**2)), values.mean(), values @ pattern)
    return [float(f"{number:.12g}") for number in digest]


def measure(archive, names=RECIPES):
    """Run recipes, and return the digest of each column of each step, by lineage."""
    found = {}
    for name in names:
        recipe = archive.path.with_name(f"{name}.toml")
        recipe.write_text(RECIPES[name])
        archive.run(recipe, workers=1)
        state = archive._store.state()
        for step in state.find_run(name).steps:
            products = [state.products[product_id] for product_id in step.products]
            behind = {state.products[one].step_id for one in state.ancestry(step.products)[0]}
            function = state.steps[products[0].step_id].function
            tables = {}
            for blob in (blob for product in products for blob in product.blobs):
                tables.setdefault(blob.table, []).append(read_table(archive.path, blob))
            joined = {t: pa.concat_tables(p, promote_options="default") for t, p in tables.items()}
            found[f"{function} {make_id(*sorted(behind))}"] = {
                f"{table}.{column}": digest
                for table, rows in joined.items()
                for column in rows.column_names
                if (digest := _digest(rows[column]))
            }
    return found


def changed(found, record):
    """Return the columns whose numbers are not those recorded for their lineage."""

    def is_same(old, new):
        return new and np.allclose(old, new, rtol=0, atol=ABSOLUTE + RELATIVE * old[0])

    return [
        f"{lineage.split()[0]}: {column} was {old}, and is {found[lineage].get(column)}"
        for lineage in found.keys() & record.keys()
        for column, old in record[lineage].items()
        if not is_same(old, found[lineage].get(column))
    ]


def recorded():
    return json.loads(RECORD.read_text()) if RECORD.exists() else {}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        now, before = measure(archive_of_inputs(Path(scratch))), recorded()
    lines = (f'"{key}": {json.dumps(now[key] | before.get(key, {}))}' for key in sorted(now))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
