"""A lab's definition.yaml leaves files out, and borrows others from other campaigns."""

import pytest

from edges_archive.catalog._campaigns import campaign_files
from tests.ingest.ingest_support import acq, new_archive, one, put, sweep

NEW = "Receiver01_25C_2020_01_09_040_to_200MHz"
OLD = "Receiver01_25C_2019_11_26_040_to_200MHz"
OLD_FOLDER = "Receiver01_2019_11_26_040_to_200MHz/25C"
SETS = {NEW: ["Ambient01", "HotLoad01", "HotLoad02"], OLD_FOLDER: ["Ambient01", "AntSim101"]}


@pytest.fixture
def lab(tmp_path):
    names = [
        f"{campaign}/S11/{folder}/{standard}01.s1p"
        for campaign, folders in SETS.items()
        for folder in folders
        for standard in ("Open", "Short")
    ]
    return put(tmp_path / "lab", {name: sweep(seed) for seed, name in enumerate(names)})


def sets_of_new(archive):
    """Return where the sets of sweeps that a recipe would find for the new campaign lie."""
    state = archive._store.state()
    return sorted(
        {
            ("old" if OLD_FOLDER in found.path else "new", found.role.sweep_set)
            for found in campaign_files(state.occurrences.values(), state.files)
            if found.role.observation == NEW and found.role.sweep
        }
    )


OWN = [("new", "Ambient01"), ("new", "HotLoad01"), ("new", "HotLoad02")]
BORROWED = [("old", "Ambient01"), ("old", "AntSim101")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("invalid: [S11/HotLoad01]", [OWN[0], OWN[2]]),
        ("invalid: ['**/HotLoad*/*.s1p']", OWN[:1]),
        ("invalid: ['*.s1p']", OWN),
        (f"include: [{OLD}]", OWN + BORROWED[1:]),
        (f"include: [../../{OLD_FOLDER}]", OWN + BORROWED[1:]),
        (f"include: [{OLD_FOLDER[:-4]}]", OWN + BORROWED[1:]),
        (f"include: [{OLD}]\ninvalid: [S11/Ambient01/Open01.s1p]", OWN[1:] + BORROWED),
        (f"prefer: [{OLD}]", OWN[1:] + BORROWED),
    ],
)
def test_the_definition_applies_until_it_is_retracted(lab, tmp_path, text, expected):
    archive = new_archive(tmp_path)
    archive.ingest(put(lab, {f"{NEW}/definition.yaml": text.encode()}) / NEW)
    archive.ingest(lab)
    assert sets_of_new(archive) == expected
    archive.retract(files=["definition.yaml"], reason="a draft")
    assert sets_of_new(archive) == OWN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("invalid: [S11/Ambient01]", OWN + BORROWED[1:]),
        ("entirely_invalid: a loose cable", OWN),
        (f"include: [{NEW}]", OWN[1:] + BORROWED),
    ],
)
def test_the_lenders_own_definition_holds(lab, tmp_path, text, expected):
    archive = new_archive(tmp_path)
    definitions = {NEW: f"prefer: [{OLD}]", OLD_FOLDER: text}
    archive.ingest(put(lab, {f"{k}/definition.yaml": v.encode() for k, v in definitions.items()}))
    assert sets_of_new(archive) == expected


def test_what_a_definition_names_in_vain_is_warned_of(lab, tmp_path, caplog):
    text = f"include: [{OLD}]\ninvalid: [S11/Hotload7]"
    new_archive(tmp_path).ingest(put(lab, {f"{NEW}/definition.yaml": text.encode()}) / NEW)
    assert f"include names {OLD}, which is not in the archive" in caplog.text
    assert "'S11/Hotload7' matches no file" in caplog.text


@pytest.mark.parametrize(("folder", "n_campaigns"), [("25C", 2), ("lab", 1)])
def test_two_campaigns_get_two_names_or_a_warning(tmp_path, caplog, folder, n_campaigns):
    files = {
        f"{year}/{folder}/Spectra/Ambient_01.acq": acq([cycle])
        for year, cycle in (("first", 0), ("second", 800_000))
    }
    archive = new_archive(tmp_path)
    archive.ingest(put(tmp_path / "disk", files))
    assert one(archive, "SELECT count(DISTINCT observation) FROM files") == n_campaigns
    assert ("so a recipe averages them" in caplog.text) == (n_campaigns == 1)
