"""A simulated receiver with a known answer, written from the noise-wave equation afresh."""

import base64

import numpy as np

NAMES = ("t_ns_k", "t_load_k", "t_unc_k", "t_cos_k", "t_sin_k")
KELVIN = {"ambient": 296.0, "hot_load": 399.0, "open": 296.0, "short": 296.0, "simulator1": 297.0}
_ENTRY = "data_drops 0 adcmax 0.2 adcmin -0.2 temp 0 C nblk 40960 nspec 32768"
RAW_MHZ = np.arange(32768) * 200 / 32768


def delayed(freq, size, delay_ns):
    return size * np.exp(-2e-3j * np.pi * freq * delay_ns)


def reflection(name, freq):
    size, delay_ns = {
        "receiver": (0.03j, 4),
        "ambient": (0.01, 0.5),
        "hot_load": (0.012, 0.6),
        "open": (0.8, 61),
        "short": (-0.8, 61),
        "simulator1": (0.3, 24),
        "antenna": (0.25, 27),
    }[name]
    return delayed(freq, size, delay_ns)


def temperatures(freq):
    x = freq / 75
    waves = delayed(freq, 1, -3) * (-10 + 4 * x + 1j * (12 - 3 * x**2))
    return np.array([1900 - 400 * x**0.5, 300 + 1.5 * x, 180 + 4 * x**2, waves.real, waves.imag])


def q_of(freq, source, input_k):
    t_ns, t_load, t_unc, t_cos, t_sin = temperatures(freq)
    receiver = reflection("receiver", freq)
    match = 1 - abs(receiver) ** 2
    through = np.sqrt(match) / (1 - source * receiver)
    wave = source * through
    power = input_k * (1 - abs(source) ** 2) * abs(through) ** 2
    power += t_unc * abs(wave) ** 2 + t_cos * wave.real + t_sin * wave.imag
    return (power / match - t_load) / t_ns


def seen_through(network, gamma):
    s11, product, s22 = network
    return s11 + product * gamma / (1 - s22 * gamma)


def vna(freq, gamma, drift=0.0):
    """Return what an uncalibrated analyser reads."""
    errors = (delayed(freq, 0.02 + drift, 3), delayed(freq, 0.9, 8), delayed(freq, 0.03, 2))
    return seen_through(errors, gamma)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def write_sweep(path, freq, gamma, form="touchstone"):
    gamma = np.broadcast_to(gamma, freq.shape)
    if form == "touchstone":
        rows = [
            f"{f * 1e6:.3f} {g.real:.15e} {g.imag:.15e}" for f, g in zip(freq, gamma, strict=True)
        ]
        write(path, "\n".join(["# Hz S RI R 50", *rows, ""]))
        return
    columns = zip(freq * 1e6, 20 * np.log10(abs(gamma)), np.angle(gamma, deg=True), strict=True)
    rows = [f"{f:.3f} {db:.15e} {deg:.15e}" for f, db, deg in columns]
    write(path, "\n".join(["BEGIN", "DB", *rows, "END", ""]))


def write_acq(path, cycles, instrument):
    """Write cycles, each a time stamp and Q on the raw channels."""
    lines = ["; FASTSPEC v1.1.0", f";--instrument: {instrument}"]
    # Dithering the gain keeps the rounding of the three powers from repeating.
    gain = 1e-8 * np.random.default_rng(0).uniform(1, 2, len(RAW_MHZ))
    for stamp, q in cycles:
        for position, power in enumerate((1 + 4 * q, 1.0, 5.0)):
            k = np.round(-1e6 * np.log10(gain * power)).astype(">u4")
            payload = base64.b64encode(k.view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()).decode()
            lines += [
                f"# swpos {position} {_ENTRY}",
                f"{stamp} {position} 0.000 0.006104 200.000 0.2 spectrum {payload}",
            ]
    write(path, "\n".join([*lines, ""]))
