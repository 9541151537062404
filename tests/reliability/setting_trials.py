"""What ``test_every_setting`` needs beyond the settings' types."""

import numpy as np

from edges_archive import Spectra
from tests.reliability import step_numbers

_POLY = {"basis": "poly", "terms": 3}

# Values to try, by STEP.KEY or by KEY, where the type and the starting value suggest none.
VALUES = {
    "ambient_reading": ["ambient_temperature_k", None],
    "band_mhz": [[60.0, 90.0], [72.0, 78.0]],
    "bands_mhz": [[[60.0, 70.0]]],
    "correlation": [[0.3]],
    "delay_ns": [20.0],
    "delays_ns": [[7.0]],
    "half_width": [3],
    "kit": ["edges3", "85033e", "ideal"],
    "lines": [["low_balun"]],
    "decalibrate.lines": [[]],
    "lst_step_hours": [0.5],
    "match_delay_ps": [50.0],
    "match_ohm": [51.0],
    "model": [_POLY],
    "nights": [["2016-09-01"]],
    "watershed": [[[1.0, 5]]],
    "index": [{"model": "gaussian"}],
    "epoch_year": [2016.0],
    "beam.band_mhz": [[44.0, 100.0]],
    "reach": [2],
    "reflag_fraction": [1.0],
    "min_fraction": [1.0],
    "last_hours": [12.0],
    "observation": ["absent"],
    "switch_observation": ["absent"],
    "runs": [{"ambient": 7}],
    "repeat": [7],
    "receiver_match_ohm": [51.0],
    "switch_match_ohm": [51.0],
    "switch_k": [295.0],
    "line": ["sc3792"],
    "hot_line": ["sc3792"],
    "smooth_range_mhz": [[50.0, 100.0]],
    "fit_range_mhz": [[55.0, 95.0]],
    "s11.delays_ns": [{"open": 20.0}],
    "sweep_range": [[0, 2], [1, 2], [2, 4]],
    "sensor": ["tr136_170", "on_930_44006"],
    "cable_sensor": ["hot_load_temperature"],
    "sources": [["ambient", "hot_load", "open"]],
    "integration_s": [6.0],
    "receiver_k": [200.0],
    "max_gap_s": [1.0],
    "without": [["2016-09-01"]],
    "reading": ["adcmax"],
    "foreground": [_POLY],
    "fit.centre_mhz": [75.0],
    "source": ["Tau A", "Vir A"],
    "fit.amplitude_k": [0.3],
    "fit.phase_deg": [30.0],
    "coefficients": [{"b1": 0.0}],
    "scale_of_k": [0.5],
    "foreground_prior_k": [10.0],
    "store_within_s": [1.0],
    "name": ["another"],
    "rivals": [[{"signal": "none"}]],
    "noise_k": [0.5],
    "through": [[]],
    "baseline": [{"model": _POLY}],
    "iterative_rfi.noise": [{"kernel": "median", "width": 5}],
    "first_thresholds": [[0.01] * 20],
    "suspect_mhz": [[[50.0, 90.0]]],
    "max_passes": [2, 3, 5],
    "durations": [[2]],
    "widths": [[2]],
}
# Settings that a step starts from, in place of its recipe's.
STARTS = {
    "beam": {"lsts": [1.3, 4.4]},
    "iterative_rfi": {"threshold": 2.0, "max_passes": 50},
    "balun_loss": {"ambient_reading": None},
    "night_rfi": {"threshold": 1.0},
    "sliding_rfi": {"threshold": 3.0, "watershed": []},
    "waterfall_rfi": {"threshold": 2.0},
}
# The other settings without which one has no effect. Given alone, it must warn or be refused.
_POSTERIOR = {"method": "posterior", "centre_mhz": 78.0, "width_mhz": 19.0, "live_points": 50}
COMPANIONS = {
    "fit.phase_deg": {"signal": "sinusoid"},
    "fit.period_mhz": {"signal": "sinusoid"},
    "fit.index": {"signal": "damped_sinusoid", "period_mhz": 12.0},
    "fit.quality": {"signal": "resonance", "centre_mhz": 78.0},
    "fit.amplitude_prior_k": _POSTERIOR,
    "fit.foreground_prior_k": _POSTERIOR,
    "fit.live_points": _POSTERIOR,
    "fit.seed": _POSTERIOR,
    "inject.index": {"signal": "damped_sinusoid"},
    "inject.quality": {"signal": "resonance"},
    "sky_position.source": {"ra_deg": None, "dec_deg": None},
    "temperatures.assume_missing": {"hot_k": "measured"},
    "temperatures.sensor": {"ambient_k": "measured", "window": "all"},
    "inject.period_mhz": {"signal": "sinusoid"},
    "inject.phase_deg": {"signal": "sinusoid"},
    "receiver.sources": {"solver": "one_shot"},
    "receiver.noise": {"solver": "one_shot"},
    "edges2_sweeps.extrapolate": {"switch_k": 320.0},
    "series_antenna_s11.extrapolate": {"switch_k": 320.0},
}
# These choose among files, or allow what is otherwise refused. The simulated files offer no
# second choice, so their effect shows as a refusal that comes or goes.
DECIDE_REFUSAL = {
    "source",
    "observation",
    "switch_observation",
    "runs",
    "repeat",
    "extrapolate",
    "assume_missing",
}


def uneven(spectra):
    """Give simulated spectra the uneven counts, flags and spikes that settings act on."""
    if not len(spectra.freq_mhz):  # a filter that reads no channels still needs one to flag
        spectra = spectra.replace(
            freq_mhz=[75.0],
            data=np.ones((len(spectra), 1)),
            nsamples=1,
            p_load=None,
            p_noise=None,
            flags={},
        )
    generator = np.random.default_rng(0)
    shape = spectra.data.shape
    spikes = generator.choice([0, 1, -1], shape, p=[0.9, 0.05, 0.05]) * generator.random(shape) ** 4
    return spectra.replace(
        data=spectra.data * (1 + 1e-3 * spikes),
        nsamples=spectra.nsamples * generator.integers(1, 9, shape),
    ).with_flags("uneven", generator.random(shape) < 0.1)


def _logged_later(spectra):
    return spectra.replace(time_utc=spectra.time_utc + np.timedelta64(60, "s"))


def _with_gaps(spectra):
    nights = spectra.select([0, 0, 0])
    return nights.replace(flags={"gaps": np.eye(*nights.data.shape, k=5, dtype=bool)})


def _with_a_drifting_load(spectra):
    drift = 1 + 1e-3 * np.random.default_rng(0).random(spectra.data.shape)
    return spectra.replace(p_load=spectra.p_load * drift)


def _from_elsewhere(spectra):
    return spectra.replace(facts=spectra.facts.replace(corrections=(), corrections_known=False))


def _power_law(spectra):
    """Enough channels, with heavy-tailed noise, that each pass of a flagger finds more."""
    freq_mhz = np.linspace(50, 100, 400)
    noise = np.random.default_rng(0).standard_t(3, (2, len(freq_mhz)))
    return uneven(Spectra(freq_mhz, 2000 * (freq_mhz / 75) ** -2.5 + noise))


# Changes to a step's spectra, in place of ``uneven``.
INPUTS = {
    "average_nights": _with_gaps,
    "decalibrate": _from_elsewhere,
    "iterative_rfi": _power_law,
    "load_jump": _with_a_drifting_load,
    "sliding_rfi": _power_law,
    "weather": _logged_later,
}


def _with_uneven_counts(loads):
    table = loads["load_spectra"]
    counts = np.random.default_rng(0).integers(1, 9, len(table["nsamples"]))
    return {**loads, "load_spectra": {**table, "nsamples": table["nsamples"] * counts}}


# Changes to the first input of a step that takes no spectra.
FIRST_INPUTS = {"receiver": _with_uneven_counts}
# Uses that the recipes of ``step_numbers`` lack.
MORE_RECIPES = {
    "measured_loss": step_numbers.CALIBRATED + "[network_loss]\nmeasured = \"kind = 's11_table'\"",
}


def write_thermistor_log(raw):
    """Give the lab's ambient load a thermistor, and return the file."""
    path = raw / "release/Resistance/Ambient_01_2015_241_00_00_00_lab.csv"
    titles = (
        "Date,Time,LNA Voltage,LNA Thermistor (Ohm),LNA (C),SP4T Voltage,SP4T Thermistor (Ohm),"
        "SP4T (C),Load Voltage,Load-thermistor (Ohm),Load (C),Room_Temp(C)"
    )
    rows = [f"08/29/2015,03:0{m}:00,1,10000,25,1,10000,25,1,10000,25,25" for m in range(5)]
    path.parent.mkdir()
    path.write_text("\n".join([titles, *rows, ""]))
    return path
