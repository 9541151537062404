"""A writer for each text format, written from the format's description.

Each takes a random generator and returns the file's name, its text, and the columns that reading
it must give. Values are rounded first to what the format prints.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

THERMISTOR_HEADER = (
    "Date,Time,LNA Voltage,LNA Thermistor (Ohm),LNA (C),SP4T Voltage,SP4T Thermistor (Ohm),"
    "SP4T (C),Load Voltage,Load-thermistor (Ohm),Load (C),Room_Temp(C)"
)
FLUKE_HEADER = (
    "FLUKE  45,   2.0 D2.0,   1\n\nStart Time,Stop Time,Total readings\n"
    "9/14/2017 2:16:45 PM,9/14/2017 3:00:00 PM,9\n\n"
    "Reading,Sample,Start Time,Duration,Max Time,Max,Average,Min Time,Min,Description,Stop Time"
)


@dataclass(frozen=True)
class Sample:
    name: str
    kind: str
    table: str
    text: str
    columns: dict


def _text(*parts):
    rows = [row for part in parts for row in ([part] if isinstance(part, str) else part)]
    return "\n".join(rows) + "\n"


def _rows(values, spec="{:.6f}", separator=" "):
    return [separator.join(map(spec.format, row)) for row in values]


def _table(rng, columns, low=-0.5, high=0.5):
    count = rng.integers(4, 12)
    freq = 40 + np.cumsum(rng.integers(1, 40, count)) / 4
    return np.column_stack([freq, rng.uniform(low, high, (count, columns)).round(6)])


def _times(rng, count, step_s):
    start = datetime(2016, 1, 20) + timedelta(days=366 * int(rng.integers(3)))
    start += timedelta(seconds=int(rng.integers(86400)))
    return [start + timedelta(seconds=step_s * index) for index in range(count)]


def _utc(times, hours=0):
    return np.array(times, "datetime64[us]") + np.timedelta64(hours, "h")


def _reflections(freq_mhz, gamma):
    return {"freq_mhz": freq_mhz, "re": gamma.real, "im": gamma.imag}


def _pairs(values):
    return {"re": values[:, 1::2].T.ravel(), "im": values[:, 2::2].T.ravel()}


def touchstone(rng):
    values = _table(rng, 2, 0.01, 0.9)
    notation, (unit, scale) = (
        rng.choice(["RI", "MA", "DB"]),
        [("Hz", 1e6), ("kHz", 1e3), ("MHz", 1), ("GHz", 1e-3)][rng.integers(4)],
    )
    freq, a, b = values.T
    turn = np.exp(1j * np.deg2rad(b))
    gamma = {"RI": a + 1j * b, "MA": a * turn, "DB": 10 ** (a / 20) * turn}[notation]
    rows = _rows(values * [scale, 1, 1], "{:.9e}", "\t")
    text = _text("! A sweep", f"# {unit} S {notation} R 50", rows)
    return Sample("a.s1p", "vna", "reflections", text, _reflections(freq, gamma))


def two_port(rng):
    values = _table(rng, 8)
    text = _text("# MHz S RI R 50", _rows(values))
    return Sample("a.s2p", "vna", "s_parameters", text, _pairs(values))


def edges3_sweep(rng):
    freq, db, degrees = _table(rng, 2, -90, -1).T
    text = _text("BEGIN", "DB", _rows(zip(freq * 1e6, db, degrees, strict=True)), "END")
    gamma = 10 ** (db / 20) * np.exp(1j * np.deg2rad(degrees))
    return Sample("2023_070_11_L.s1p", "vna", "reflections", text, _reflections(freq, gamma))


def legacy_csv(rng):
    values = _table(rng, 2)
    text = _text("BEGIN", _rows(values * [rng.choice([1, 1e6]), 1, 1], "{:.7e}", ","), "END")
    columns = _reflections(values[:, 0], values[:, 1] + 1j * values[:, 2])
    return Sample("blade.csv", "vna", "reflections", text, columns)


def s11_table(rng):
    values = _table(rng, 20)
    return Sample("t.txt", "s11_table", "s_parameters", _text(_rows(values)), _pairs(values))


def s11_models(rng):
    values = _table(rng, rng.choice([10, 16]))
    text = _text("# freq, amb_real amb_imag", _rows(values, "{:.12e}"))
    return Sample("m.txt", "legacy_s11_models", "s_parameters", text, _pairs(values))


def cable_table(rng):
    values = _table(rng, 6, -0.01, 0.01)
    values[:, 3] = 0.99
    text = _text("   # frequency [MHz]", _rows(values))
    return Sample("c.txt", "cable_table", "s_parameters", text, _pairs(values))


def averaged(rng):
    freq, kelvin = _table(rng, 1, 200, 400).T
    weight = rng.integers(2, size=len(freq))
    rows = [f"{f:12.6f} {t:12.6f} {w:4d}" for f, t, w in zip(freq, kelvin, weight, strict=True)]
    text = _text(rows[0] + " 450 // temp.acq", rows[1:])
    columns = {"freq_mhz": freq, "temperature_k": kelvin, "weight": weight}
    return Sample("mean.txt", "averaged_spectrum", "averaged_spectra", text, columns)


def nightly(rng):
    freq = _table(rng, 0)[:, 0]
    times = np.repeat(_times(rng, 3, 40000), len(freq))
    counts = np.repeat(rng.integers(10, 2000, 3), len(freq))
    kelvin = rng.uniform(800, 5000, len(times)).round(6)
    rows = [
        f"freq {f:12.6f} tantenna {t:12.6f} K skymodel {t:12.6f} K wt 1 {at:%Y:%j:%H:%M:%S} {n:5d}"
        for f, t, at, n in zip(np.tile(freq, 3), kelvin, times, counts, strict=True)
    ]
    columns = {"temperature_k": kelvin, "time_utc": _utc(times), "n_integrations": counts}
    return Sample("spesum.txt", "nightly_spectra", "imported_spectra", _text(rows), columns)


def specal(rng):
    values = _table(rng, 7)
    row = (
        "freq {:.6f} s11lna {:.6f} {:.6f} sca {:.6f} ofs {:.6f} tlnau {:.6f} tlnac {:.6f} "
        "tlnas {:.6f} wtcal 1 cal_data"
    )
    text = _text([row.format(*numbers) for numbers in values])
    columns = {"t_ns_k": 1000 * values[:, 3], "t_load_k": 300 - values[:, 4]}
    columns |= {"receiver_im": values[:, 2], "t_sin_k": values[:, 7]}
    return Sample("specal.txt", "legacy_calibration", "imported_calibrations", text, columns)


def loss(rng):
    values = _table(rng, 1, 0, 0.01)
    columns = {"freq_mhz": values[:, 0], "gain": 1 - values[:, 1]}
    return Sample(
        "ground.txt", "loss_table", "losses", _text(_rows(values, separator="\t")), columns
    )


def figure(rng):
    values = _table(rng, 6)
    header = "Frequency [MHz], Weight, a: Tsky [K], b: Tres1 [K], c: Tres2 [K], d: Tmodel, e: T21"
    text = _text(header, _rows(values, separator=","))
    columns = {"value": values[:, 1:].T.ravel()}
    return Sample("figure.csv", "legacy_final_spectrum", "imported_results", text, columns)


def thermistor_row(stamp, ohm=10000.0):
    return (
        f"{stamp},0.0256,50.4662,205.5380,2.5130,10372.2555,24.2739,3.1227,{ohm:.6f},25.0,23.6578"
    )


def thermistor(rng):
    ohm = rng.uniform(500, 20000, rng.integers(3, 9)).round(6)
    times = _times(rng, len(ohm), 30)
    stamps = [f"{t.month}/{t.day}/{t.year},{t.hour}:{t.minute}:{t.second}" for t in times]
    text = _text(THERMISTOR_HEADER, map(thermistor_row, stamps, ohm))
    columns = {"time_utc": _utc(times, 7), "resistance_ohm": ohm}
    return Sample("Ambient.csv", "thermistor", "thermistor", text, columns)


def fluke(rng):
    ohm = rng.uniform(500, 2000, rng.integers(3, 9)).round(2)
    times = _times(rng, len(ohm), 27)
    rows = []
    for index, (time, value) in enumerate(zip(times, ohm, strict=True), 1):
        at = f"{time.month}/{time.day}/{time:%Y %H:%M:%S}.0"
        cell = f"{value / 1000:.5f} KOhm" if value > 1000 else f"{value:.2f} Ohm"
        rows.append(f"{index},1 Ohm,{at},0:00:27.0,{at},9 KOhm,{cell},{at},1 Ohm,Stable,{at}")
    end = [f"99,1 Ohm,{at},0:00:00.0,, , ,, ,Logging Stopped,{at}", "", ",,Ohm,,Average Ohm"]
    text = _text(FLUKE_HEADER, rows, end, f"1,Sample,4966.7,{at},5064.5")
    columns = {"time_utc": _utc(times, 7), "resistance_ohm": ohm}
    return Sample("HotLoad.csv", "thermistor", "thermistor", text, columns)


def voltage(rng):
    values = _table(rng, 2, 0.5, 2)
    columns = {"resistance_ohm": 36000 * values[:, 2] / (5 - values[:, 2])}
    text = _text(_rows(values))
    return Sample("voltage_1.txt", "switch_voltage", "sweep_temperatures", text, columns)


def weather(rng):
    values = rng.uniform(0, 320, (rng.integers(3, 9), 3)).round(2)
    times = _times(rng, len(values), 300)
    rows = [
        f"{time:%Y:%j:%H:%M:%S}  rack_temp {rack:7.2f} Kelvin, ambient_temp {air:7.2f} Kelvin, "
        f"ambient_hum {humidity:7.2f} percent"
        for time, (humidity, air, rack) in zip(times, values, strict=True)
    ]
    columns = {"time_utc": np.repeat(_utc(times), 3), "value": values.ravel()}
    return Sample("w.txt", "weather", "sensors", _text(rows), columns)


def thermal_log(rng):
    values = rng.uniform(-40, 40, (rng.integers(3, 9), 3)).round(2)
    rows = [
        f"{time:%Y:%j:%H:%M:%S}  temp_set {s:7.2f} deg_C tmp {t:7.2f} deg_C pwr {p:7.2f} percent"
        for time, (p, t, s) in zip(_times(rng, len(values), 600), values, strict=True)
    ]
    columns = {"value": (values + np.array([0, 273.15, 273.15])).ravel()}
    return Sample("t.txt", "thermal_log", "sensors", _text(rows), columns)


def temperature_log(rng):
    values = rng.uniform(10, 130, (rng.integers(3, 9), 2)).round(4)
    times = _times(rng, len(values), 312)
    rows = [
        f"{t:%Y_%j_%H}\n{t:%a %b} {t.day:2d} {t:%H:%M:%S} UTC {t:%Y}\n102 {hot:+e}\n101 {amb:+e}"
        for t, (amb, hot) in zip(times, values, strict=True)
    ]
    columns = {"time_utc": np.repeat(_utc(times), 2), "value": values.ravel() + 273.15}
    return Sample("temperature.log", "temperature_log", "sensors", _text(rows), columns)


def feko_table(rng):
    db = rng.uniform(-60, 9, (3, 4, 4)).round(3)
    rows = []
    for freq, plane in zip((40, 42, 44), db, strict=True):
        rows += [f"#FREQUENCY  {freq} MHz amp in dB s11 -1.7 dB", "#   0  30  60  90"]
        rows += [f"az {90 * at:3d} {row}" for at, row in enumerate(_rows(plane, "{:8.3f}"))]
    columns = {"freq_mhz": np.repeat([40, 42, 44], 4), "gain": 10 ** (db.reshape(-1, 4) / 10)}
    return Sample("azelq.txt", "beam", "beams", _text(rows), columns)


def far_field_text(db, phi, freq_hz=(5e7, 6e7)):
    """``db`` is by frequency, phi, and theta of 0, 45, 90, 135 and 180 degrees."""
    rows = ["##File Type: Far field", "** exported by a test"]
    for freq, plane in zip(freq_hz, db, strict=False):
        rows += ["", "#Request Name: FarField1", f"#Frequency:   {freq:.8E}"]
        rows += ["#No. of Theta Samples: 5", f"#No. of Phi Samples: {len(phi)}"]
        rows += ['#   "Theta"  "Phi"  "Re(Etheta)"  "Gain(Total)"']
        for angle, cut in zip(phi, plane, strict=True):
            values = [(45 * at, angle, 1, 2, 3, 4, -5, -6, gain) for at, gain in enumerate(cut)]
            rows += _rows(values, "{:.8E}")
    return _text(rows)


def far_field(rng):
    db = rng.uniform(-60, 9, (2, 4, 5)).round(3)
    columns = {"gain": 10 ** (db[..., 2::-1].reshape(-1, 3) / 10)}
    return Sample("b_0-90.txt", "beam", "beams", far_field_text(db, (0, 30, 60, 90)), columns)


def cst(rng):
    gain = rng.uniform(0, 6, (4, 5)).round(3)
    values = [(45 * t, 90 * p, gain[p % 4, t], 1) for p in range(5) for t in range(5)]
    header = "Theta [deg.]  Phi   [deg.]  Abs(Gain)[      ]   Ax.Ratio[dB    ]"
    text = _text(header, "-" * 60, _rows(values, "{:.3e}"))
    columns = {"freq_mhz": np.full(4, 72.5), "gain": gain[:, 2::-1]}
    return Sample("farfield (f=72.5) [1].txt", "beam", "beams", text, columns)


def hfss(rng):
    db = rng.uniform(-30, 6, (4, 3)).round(3)
    values = [(90 * p, 45 * t, db[p % 4, t]) for t in range(3) for p in range(-2, 3)]
    header = "Phi [deg],Theta [deg],dB(GainTotal) [] - Freq='0.075GHz'"
    text = _text(header, _rows(values, separator=","))
    columns = {"freq_mhz": np.full(4, 75), "azimuth_deg": np.arange(0, 360, 90)}
    return Sample("h.csv", "beam", "beams", text, columns | {"gain": 10 ** (db[:, ::-1] / 10)})


def flags(rng):
    freq, flagged = _table(rng, 1).T
    times = _times(rng, len(freq), 50000)
    rows = [f"{t:%Y:%j},{f},{int(x > 0)}" for t, f, x in zip(times, freq, flagged, strict=True)]
    columns = {"night": _utc(times).astype("datetime64[D]"), "flagged": flagged > 0}
    text = _text("night,freq_mhz,flagged", rows)
    return Sample("f.csv", "flag_table", "imported_flags", text, columns)


def factors(rng):
    values = _table(rng, 1, 0.9, 1.1)
    text = _text("freq_mhz,factor", _rows(values, separator=","))
    return Sample("f.csv", "beam_factors", "imported_beam_factors", text, {"factor": values[:, 1]})


WRITERS = (
    *(touchstone, two_port, edges3_sweep, legacy_csv, s11_table, s11_models, cable_table),
    *(averaged, nightly, specal, loss, figure, thermistor, fluke, voltage, weather, thermal_log),
    *(temperature_log, feko_table, far_field, cst, hfss, flags, factors),
)
