"""A run gives what it would in a fresh archive, whatever ran before it.

Each recipe is the one before with a few random changes, so that much of it is cached.
"""

import random
import shutil
from unittest import mock

import numpy as np
import pytest
import tomli_w

from edges_archive import Archive, step
from edges_archive.analysis.pipeline._definition import REGISTRY
from edges_archive.store._files import read_table
from tests.tiny import tiny_archive

POWER_LAW = {"basis": "linlog", "terms": 5}
CUTS = ["true", "cycle >= 4", "cycle % 3 <> 0", "night <> '2016-09-02'", "cycle < 20"]
# The choices for each place in a recipe, in order. None leaves the place empty.
PLACES = {
    "adc": [None, {"threshold": 0.35}, {"threshold": 0.5}],
    "jump": [None, {"step": "load_jump", "scaled": False, "threshold": 5.0}],
    "inject": [None, {"amplitude_k": 0.2}],
    "dicke": [{}],
    "level": [None, {"step": "level_with_neighbours"}],
    "fm": [None, {"threshold": 200.0}, {"threshold": 600.0}],
    "relative": [
        None,
        {"step": "relative_brightness", "threshold": 1.0},
        {"step": "relative_brightness", "threshold": 1.00002},
    ],
    "band_power": [None, {"high": 1.001}, {"high": 2.0}],
    "notch": [None, {"step": "flag_bands", "bands_mhz": [[60.0, 62.0]]}],
    "waterfall_rfi": [None, None, {"band_mhz": [50.0, 100.0], "model": POWER_LAW}],
    "reduce": [
        {"step": "average_cycles", "band_mhz": [50.0, 100.0]},
        {"step": "average_cycles", "band_mhz": [55.0, 95.0]},
        {"step": "bin_lst", "band_mhz": [50.0, 100.0], "width_hours": 12.0},
    ],
    "bins": [None, {"step": "bin_boxcar", "factor": 2}, {"step": "bin_gaussian", "factor": 2}],
    "thermal_noise": [None, {}],
    "fit_model": [{}, {"model": POWER_LAW}],
    "night_rms": [None, {"threshold": 1000.0}, {"threshold": 2000.0}],
    "night_rfi": [None, {"threshold": 1.5}, {"threshold": 2.5}],
    "flag_nights": [None, {"nights": ["2016-09-03"]}],
    "average_nights": [
        {"view": "final_spectra"},
        {"view": "final_spectra", "weighting": "flagged_samples"},
    ],
    "fit": [None, {"signal": "none"}],
}


@pytest.fixture(autouse=True)
def _plugins():
    """Steps whose values depend on which cycles they are given together."""
    with mock.patch.dict(REGISTRY):

        @step(judge=lambda measure, *, threshold=1.0: measure > threshold)
        def relative_brightness(spectra):
            level = spectra.select(band_mhz=(70, 80)).data.mean(axis=1)
            return level / np.median(level)

        @step
        def level_with_neighbours(spectra):
            return spectra.replace(data=0.9 * spectra.data + 0.1 * np.median(spectra.data, axis=0))

        yield


@pytest.fixture(scope="module")
def ingested(tmp_path_factory):
    return tiny_archive(tmp_path_factory.mktemp("ingested"), days=3, run=False).path


def random_recipes(seed, count):
    generator = random.Random(seed)
    chosen = {name: generator.choice(options) for name, options in PLACES.items()}
    cut = "true"
    for _ in range(count):
        tables = {name: table for name, table in chosen.items() if table is not None}
        yield tomli_w.dumps({"select": {"where": cut}, **tables})
        for name in generator.sample(list(PLACES), 3):
            chosen[name] = generator.choice(PLACES[name])
        if generator.random() < 0.5:
            cut = generator.choice(CUTS)


def results(archive, recipe):
    """Return every table of every step of a run, and what it warned of."""
    summary = archive.run(recipe, workers=1)
    state = archive._store.state()
    found = {"warnings": sorted(summary.warnings)}
    for one in state.find_run(summary.run).steps:
        for product in (state.products[product_id] for product_id in one.products):
            for blob in product.blobs:
                found[one.name, product.night, blob.table] = read_table(archive.path, blob)
    return found, summary.reused


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_cached_run_equals_a_fresh_one(ingested, tmp_path, seed):
    used = Archive(shutil.copytree(ingested, tmp_path / "used"))
    recipe, reused = tmp_path / "random.toml", 0
    for number, text in enumerate(random_recipes(seed, 8)):
        recipe.write_text(text)
        cached, count = results(used, recipe)
        fresh, _ = results(Archive(shutil.copytree(ingested, tmp_path / str(number))), recipe)
        assert cached.keys() == fresh.keys(), text
        assert [key for key in fresh if cached[key] != fresh[key]] == [], text
        reused += count
    assert reused > 0
    assert used.reproduce("random", workers=1).ok
