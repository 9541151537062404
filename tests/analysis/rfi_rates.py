"""The three flaggers on simulated interference: ``python -m tests.analysis.rfi_rates``."""

import numpy as np

from edges_archive.analysis import flagging
from edges_archive.analysis.flagging import Smoother
from edges_archive.analysis.models import LinearModel

N_CYCLES = 128
# Name: cycles, channels, and height in units of one value's noise.
EVENTS = {
    "steady line, 0.3": (N_CYCLES, 1, 0.3),
    "steady line, 0.6": (N_CYCLES, 1, 0.6),
    "16 cycles, 1.5": (16, 1, 1.5),
    "16 channels, 2.5": (1, 16, 2.5),
    "one value, 6": (1, 1, 6.0),
    "one value, 100": (1, 1, 100.0),
}
GENERAL = {
    "baseline": Smoother(LinearModel("fourier", 37)),
    "noise": Smoother(LinearModel("fourier", 5)),
    "threshold": 4,
    "watershed": [(1, 1), (5, 4)],
}
FLAGGERS = {
    "sliding, on the average": lambda freq, data: flagging.sliding_rfi(freq, data.mean(axis=0)),
    "iterative, on the average": lambda freq, data: flagging.iterative_rfi(
        freq, data.mean(axis=0), **GENERAL
    ),
    "waterfall": lambda freq, data: flagging.waterfall_rfi(freq, data)[0],
}


def simulate(rng, n_channels):
    """Return a drifting sky with ripple, and its noise, correlated as a spectrometer's is."""
    freq = np.linspace(40, 100, n_channels)
    sky = np.linspace(1650, 1900, N_CYCLES)[:, None] * (freq / 75) ** -2.55
    sky *= 0.7 + 0.1 * np.sin(freq / 3)
    white = rng.standard_normal((N_CYCLES, n_channels + 2))
    sigma = 0.01 * sky
    return freq, sky + sigma * (white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]) / 6**0.5, sigma


def inject(rng, data, sigma):
    """Return the data with an event in every 200 channels, and which kind is in each value."""
    data, kinds = data.copy(), np.full(data.shape, -1)
    for slot, channel in enumerate(range(100, data.shape[1] - 100, 200)):
        kind = slot % len(EVENTS)
        cycles, channels, height = list(EVENTS.values())[kind]
        first = rng.integers(N_CYCLES - cycles + 1)
        place = np.s_[first : first + cycles, channel : channel + channels]
        data[place] += height * sigma[place]
        kinds[place] = kind
    return data, kinds


def rates(trials, n_channels):
    """Return, for each flagger, the fraction flagged of each kind of event and of clean data."""
    rng = np.random.default_rng(0)
    found = {name: {event: [] for event in [*EVENTS, "no interference"]} for name in FLAGGERS}
    for _ in range(trials):
        freq, clean, sigma = simulate(rng, n_channels)
        dirty, kinds = inject(rng, clean, sigma)
        for name, flagger in FLAGGERS.items():
            flags = np.broadcast_to(flagger(freq, dirty), dirty.shape)
            for kind, event in enumerate(EVENTS):
                found[name][event].append(flags[kinds == kind].mean())
            found[name]["no interference"].append(flagger(freq, clean).mean())
    return {name: {event: np.mean(v) for event, v in row.items()} for name, row in found.items()}


if __name__ == "__main__":
    table = rates(trials=10, n_channels=9831)
    print("| |", " | ".join(table), "|")
    for event in table["waterfall"]:
        print(f"| {event} |", " | ".join(f"{row[event]:.2%}" for row in table.values()), "|")
