"""Flipped bits, truncation and deletion: found by verify, never believed, and healed."""

import random
import shutil

import pytest

from edges_archive import Archive, ArchiveError, DamageError, step
from edges_archive.analysis.pipeline._definition import step as _step
from edges_archive.store._store import Store
from tests.reliability import EXHAUSTIVE
from tests.reliability.scenarios import holdings
from tests.support import METADATA, contents, rows

pytestmark = pytest.mark.real_writes

HARMS = ("flip", "truncate", "delete")
SMALL_FILES = ("archive.toml", "head.json", "catalog.note")


def harm(path, how, seed=0):
    data, choose = bytearray(path.read_bytes()), random.Random(f"{path.name} {seed}").randrange
    path.unlink()
    if how == "flip":
        data[choose(len(data))] ^= 1 << choose(8)
    if how != "delete":
        path.write_bytes(data[: choose(len(data))] if how == "truncate" else data)


@pytest.fixture(scope="module")
def sound(quick, inputs, tmp_path_factory):
    """Two days and a sweep, with a run on both days and one on the second."""
    archive = Archive(tmp_path_factory.mktemp("sound") / "archive", create=True)
    archive.ingest(inputs / "raw", workers=1)
    archive.run(inputs / "tiny.toml", workers=1)
    archive.run("tiny@1", name="second", where="night = '2016-09-02'", workers=1)
    return archive


@pytest.fixture
def fresh(sound, tmp_path):
    """Return a function that gives a new copy of the sound archive."""

    def copy():
        shutil.rmtree(tmp_path / "archive", ignore_errors=True)
        return Archive(shutil.copytree(sound.path, tmp_path / "archive"))

    return copy


def one_of_each_kind(folder):
    paths = sorted(set(contents(folder)) - {"writer.lock"})
    kinds = {path.rpartition("/")[0] or path: path for path in paths}
    return paths if EXHAUSTIVE else list(kinds.values())


def stored(archive, table, run=None, step=None):
    """Return the first file of a table: of the first day, or of a run's step."""
    state = archive._store.state()
    owners = [r for r in state.files.values() if "2016-09-02" not in r.metadata.get("nights", ())]
    if run:
        products = state.products_of(state.find_run(run))
        owners = [p for p in products if step in (None, state.steps[p.step_id].name)]
    return next(archive.path / b.path for o in owners for b in o.blobs if b.table == table)


def test_any_damaged_file_is_named_and_then_healed(sound, fresh, inputs, sweep):
    def check(fault):
        path, how = fault
        folder = fresh().path
        harm(folder / path, how)
        before = contents(folder)
        assert [damage.path for damage in Archive(folder).verify().damaged] == [path]
        assert contents(folder) == before
        repair = Archive(folder).verify(repair=True, workers=1)
        if path.startswith(("originals", "tables/tiles", "tables/acq_text")):
            ((name,),) = (damage.raw_files for damage in repair.damaged)
            assert f"to heal it: ingest {name} again" in str(repair)
            assert len(Archive(folder).ingest(inputs / name, workers=1).updated) == 1
        else:
            assert repair.ok
            assert repair.repaired == (path,)
        assert Archive(folder).verify().ok
        assert holdings(folder.parent) == holdings(sound.path.parent)

    paths = [path for path in one_of_each_kind(sound.path) if not path.startswith("journal")]
    turns = [(p, h) for i, p in enumerate(paths) for h in (HARMS if EXHAUSTIVE else [HARMS[i % 3]])]
    sweep("damage to a file", turns, check, few=len(turns))


def test_any_flipped_bit_in_a_small_file_is_blamed_on_that_file(sound, fresh, sweep):
    archive = fresh()

    def check(fault):
        name, bit = fault
        data = bytearray((sound.path / name).read_bytes())
        data[bit // 8] ^= 1 << bit % 8
        (archive.path / name).write_bytes(data)
        try:
            assert [damage.path for damage in Archive(archive.path).verify().damaged] == [name]
        except ArchiveError as error:
            # The version's own digit: refused, with the way out.
            assert "archive.toml has format version" in str(error)  # noqa: PT017
            assert "delete that file" in str(error)  # noqa: PT017
        finally:
            shutil.copy(sound.path / name, archive.path / name)

    bits = [(n, bit) for n in SMALL_FILES for bit in range(8 * (sound.path / n).stat().st_size)]
    sweep("each bit of the marker, head and note", bits, check, few=30)


def test_a_damaged_record_stops_everything_and_nothing_goes_back(sound, fresh, inputs, sweep):
    def check(fault):
        path, how = fault
        archive = fresh()
        harm(archive.path / path, how)
        before = contents(archive.path)
        for found in (archive.verify(), archive.verify(repair=True)):
            assert [damage.path for damage in found.damaged] == [path]
            assert {"tiny@1", "second@1"} & set(found.damaged[0].runs)
        for command in (archive.status, lambda: archive.clean(delete=True)):
            with pytest.raises(DamageError, match=path):
                command()
        with pytest.raises(DamageError, match=path):
            archive.ingest(inputs / "raw")
        assert contents(archive.path) == before
        shutil.copy(sound.path / path, archive.path / path)
        assert archive.verify().ok

    records = sorted(path for path in contents(sound.path) if path.startswith("journal"))
    check((records[-1], "delete"))
    sweep("damage to a journal record", [(p, how) for p in records for how in HARMS], check, few=5)


def test_a_lost_last_record_is_known_even_without_the_head(fresh, caplog):
    archive = fresh()
    last = max((archive.path / "journal").iterdir())
    for path in (last, archive.path / "head.json"):
        path.unlink()
    assert f"journal/{last.name} is missing" in str(archive.verify(repair=True))
    assert not (archive.path / "head.json").exists()
    # Deleting the last witness too is how a user accepts the loss.
    (archive.path / "catalog.note").unlink()
    assert archive.verify(repair=True).ok
    assert "nothing is left to show whether commit" in caplog.text
    assert rows(archive, "SELECT run FROM runs") == [("tiny",)]


def test_a_notebook_that_is_open_notices_a_lost_record(fresh):
    archive = fresh()
    archive.status()
    max((archive.path / "journal").iterdir()).unlink()
    with pytest.raises(DamageError, match="is missing"):
        archive.status()


def test_a_record_from_another_history_is_damage(fresh, tmp_path):
    archive = fresh()
    other = Archive(shutil.copytree(archive.path, tmp_path / "other"))
    for one, reason in ((archive, "ours"), (other, "theirs")):
        one.retract(runs="second", reason=reason)
        one.retract(runs="tiny", reason=reason)
    for record, cause in zip(
        sorted((other.path / "journal").iterdir())[:-3:-1],
        ("does not follow the record before it", "is not the record that"),
        strict=True,
    ):
        shutil.copy(record, archive.path / "journal")
        assert cause in str(archive.verify())
        with pytest.raises(DamageError, match=cause):
            Store(archive.path).state()


def test_verify_names_exactly_the_runs_that_depend_on_a_file(fresh):
    archive = fresh()
    state = archive._store.state()
    expected = {"2016_245_00.acq": ("tiny@1",), "2016_246_00.acq": ("second@1", "tiny@1")}
    for reading in state.files.values():
        harm(archive.path / reading.blobs[0].path, "flip")
    harm(stored(archive, "fits", "second"), "flip")
    found = {damage.raw_files: damage.runs for damage in archive.verify().damaged}
    assert found == {
        **{(f"raw/{name}",): runs for name, runs in expected.items()},
        ("raw/antenna.s1p",): (),
        (): ("second@1",),
    }


def test_a_step_never_computes_from_damaged_data(sound, fresh, sweep):
    changes = [
        {"average.band_mhz": [52.0, 100.0], "fm.threshold": 201.0},
        {"night_rms.threshold": 2},
    ]

    def result(archive, settings):
        archive.run("tiny@1", name="new", settings=settings, workers=1)
        state = archive._store.state()
        return [product.blobs for product in state.products_of(state.find_run("new"))]

    expected, refused = [result(fresh(), settings) for settings in changes], set()

    def check(fault):
        path, how, change = fault
        archive = fresh()
        harm(archive.path / path, how)
        try:
            # A run that does not read the damaged bytes may go through, with the right numbers.
            assert result(archive, changes[change]) == expected[change]
        except DamageError as error:
            assert path in str(error)  # noqa: PT017
            refused.add(path.split("/")[1])

    needed = [
        (stored(sound, "tiles"), 0),
        (stored(sound, "integration_flags", "tiny", "fm"), 0),
        (stored(sound, "float_spectra", "tiny", "night_model"), 1),
    ]
    for path, change in needed:
        check((path.relative_to(sound.path).as_posix(), "truncate", change))
    assert refused == {"tiles", "integration_flags", "float_spectra"}
    tables = [path for path in one_of_each_kind(sound.path) if path.startswith("tables")]
    faults = [(path, how, change) for path in tables for how in HARMS for change in (0, 1)]
    sweep("a run on a damaged file", faults, check, few=3)


def test_every_product_comes_back_from_the_raw_spectra_alone(sound, fresh):
    archive = fresh()
    for folder in (archive.path / "tables").iterdir():
        if folder.name not in ("tiles", "acq_text"):
            shutil.rmtree(folder)
    assert archive.verify(repair=True, workers=1).ok
    assert contents(archive.path / "tables") == contents(sound.path / "tables")


def test_products_wait_for_their_raw_file_and_other_nights_do_not(fresh, inputs):
    archive = fresh()
    stored(archive, "tiles").unlink()
    shutil.rmtree(archive.path / "tables" / "float_spectra")
    left = archive.verify(repair=True, workers=1)
    assert {run for damage in left.damaged for run in damage.runs} == {"tiny@1"}
    assert "heal the damaged files that it is made from" in str(left)
    archive.ingest(inputs / "raw", workers=1)
    assert archive.verify(repair=True, workers=1).ok


def test_a_product_that_comes_back_with_other_bytes_supersedes_the_old(fresh, monkeypatch, caplog):
    import pyarrow.parquet as pq

    archive, write = fresh(), pq.write_table
    before, old = rows(archive, "FROM fits ORDER BY ALL"), stored(archive, "fits", "tiny")
    harm(old, "flip")
    monkeypatch.setattr(pq, "write_table", lambda table, sink, **_: write(table, sink))
    assert archive.verify(repair=True, workers=1).ok
    assert "recomputed with other bytes" in caplog.text
    assert rows(archive, "FROM fits ORDER BY ALL") == before
    assert old in [archive.path / spare.path for spare in archive.clean(delete=True).files]
    assert archive.verify().ok


@pytest.mark.parametrize("command", ["store", "jackknife"])
def test_what_no_recipe_made_is_healed_by_repeating_its_command(fresh, command):
    archive = fresh()

    def make():
        if command == "jackknife":
            return archive.jackknife("tiny", by="cycle % 2", name="mine", workers=1)
        spectra = archive.load(run="tiny")
        return archive.store(spectra.replace(data=2 * spectra.data), "mine")

    make()
    harm(stored(archive, "float_spectra" if command == "store" else "variations", "mine"), "flip")
    (damage,) = archive.verify(repair=True, workers=1).damaged
    assert damage.runs == ("mine@1",)
    assert damage.remedy.startswith("no recipe can recompute it")
    assert command in damage.remedy
    make()
    assert archive.verify().ok


def test_a_plugins_product_needs_the_plugin_as_it_was(fresh):
    archive = fresh()

    def define(factor):
        @step
        def scale(spectra):
            return spectra.replace(data=factor * spectra.data)

    define(2.0)
    try:
        settings = {"scale.step": "scale", "scale.after": "average"}
        archive.run("tiny@1", name="mine", settings=settings, workers=1)
        harm(stored(archive, "float_spectra", "mine", "scale"), "flip")
        del _step.REGISTRY["scale"]
        assert "--plugin" in archive.verify(repair=True).damaged[0].remedy
        define(3.0)
        assert "has changed since" in archive.verify(repair=True).damaged[0].remedy
        define(2.0)
        assert archive.verify(repair=True, workers=1).ok
    finally:
        _step.REGISTRY.pop("scale", None)


def test_damage_that_nothing_needs_is_dropped_and_made_again_on_demand(fresh):
    archive = fresh()
    harm(stored(archive, "fits", "second"), "flip")
    archive.retract(runs="second", reason="unwanted")
    assert archive.verify(repair=True).ok
    assert archive.run("tiny@1", name="again", where="night = '2016-09-02'").computed == 1
    assert archive.verify().ok


def test_a_release_is_verified_without_a_write_and_never_repaired(sound, tmp_path, sweep):
    whole = sound.release_build("tiny", metadata=METADATA, out=tmp_path / "whole").folder
    before = contents(whole)
    assert Archive(whole).verify().ok
    for change in (lambda a: a.verify(repair=True), lambda a: a.clean(delete=True)):
        with pytest.raises(ArchiveError, match=r"never changes|can be cleaned"):
            change(Archive(whole))
    assert contents(whole) == before

    def check(fault):
        path, how = fault
        harm(whole / path, how)
        try:
            found = {damage.path: damage for damage in Archive(whole).verify().damaged}
            if path == "tagmanifest-sha256.txt" and path not in found:
                # It has no hash of its own, so it is named as one side of a disagreement.
                path = next(name for name, damage in found.items() if path in damage.cause)
            assert "release again" in found[path].remedy
            assert not path.startswith("data/tables") or found[path].runs == ("tiny@1",)
        finally:
            (whole / fault[0]).write_bytes(before[fault[0]])

    faults = [(path, how) for path in one_of_each_kind(whole) for how in HARMS]
    for fault in [("bagit.txt", "delete"), ("data/archive.toml", "delete")]:
        check(fault)
    check(("tagmanifest-sha256.txt", "flip"))
    sweep("damage to a release", faults, check, few=20)


def test_a_clean_up_during_verify_is_not_taken_for_damage(fresh, monkeypatch):
    from edges_archive._upkeep import verifying as _verifying

    archive, check_blobs = fresh(), _verifying.check_blobs
    archive.retract(runs="second", reason="unwanted")

    def cleaning_first(*arguments):
        archive.clean(delete=True)
        return check_blobs(*arguments)

    monkeypatch.setattr(_verifying, "check_blobs", cleaning_first)
    assert Archive(archive.path).verify().ok
    assert archive._store.state().records[-1].action == "clean"
