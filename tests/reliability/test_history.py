"""Earlier states, retraction and clean-up."""

import shutil
import zipfile

import pytest

from edges_archive import Archive, ArchiveError, DamageError, SelectionError
from tests.reliability.scenarios import SWEEP, last_commit
from tests.support import METADATA, contents, rows, value
from tests.tiny import CYCLES, write_day

pytestmark = pytest.mark.usefixtures("quick")
FIRST, SECOND = "2016_245_00.acq", "2016_246_00.acq"
SPECTRUM = "SELECT run, version, temperature_k FROM history.final_spectra ORDER BY ALL"


def test_every_earlier_commit_can_be_queried_as_it_was(tiny, tmp_path):
    def seen(archive):
        return rows(archive, "SELECT night FROM nights"), rows(archive, SPECTRUM)

    was = {0: ([], []), last_commit(tmp_path): seen(tiny)}
    for change in (
        lambda: tiny.ingest(write_day(tmp_path / "raw", 4)),
        lambda: tiny.retract(files=FIRST, reason="wrong clock"),
        lambda: tiny.run(tmp_path / "tiny.toml", workers=1),
        lambda: tiny.retract(runs="tiny@1", reason="used that day"),
    ):
        change()
        assert seen(tiny) not in was.values()
        was[last_commit(tmp_path)] = seen(tiny)
    assert {commit: seen(Archive(tiny.path, as_of=commit)) for commit in was} == was
    with pytest.raises(ArchiveError, match="as it is now"):
        Archive(tiny.path, as_of=1).verify()


def test_a_retracted_file_leaves_the_views_and_its_record_stays(tiny, tmp_path):
    spectrum, reason = rows(tiny, SPECTRUM), "it's the wrong clock; DROP TABLE files"
    done = tiny.retract(files=FIRST, reason=reason)
    assert (done.files, done.runs, done.affected_runs) == ((FIRST,), (), ("tiny@1",))
    assert value(tiny, "SELECT count(*) FROM integrations") == 3 * CYCLES
    assert rows(tiny, "SELECT path, reason FROM retractions") == [(FIRST, reason)]
    assert rows(tiny, SPECTRUM) == spectrum
    assert FIRST in str(tiny.lineage("tiny"))
    assert not tiny.clean(delete=True).files
    assert tiny.reproduce("tiny", workers=1).ok
    assert tiny.ingest(tmp_path / "raw" / FIRST).added
    assert value(tiny, "SELECT count(*) FROM integrations") == 4 * CYCLES


def test_cycles_that_repeated_a_retracted_file_count_again(tiny, tmp_path):
    joined = tmp_path / "joined.acq"
    joined.write_bytes(b"".join((tmp_path / "raw" / n).read_bytes() for n in (FIRST, SECOND)))
    tiny.ingest(joined)
    tiny.retract(files=value(tiny, f"SELECT sha256 FROM files WHERE name = '{FIRST}'"), reason="a")
    assert value(tiny, "SELECT count(*) FROM integrations") == 4 * CYCLES
    tiny.retract(files="joined.acq", reason="b")
    assert value(tiny, "SELECT count(*) FROM integrations") == 3 * CYCLES


def test_a_container_takes_with_it_the_files_found_nowhere_else(tiny, tmp_path):
    with zipfile.ZipFile(tmp_path / "pack.zip", "w") as pack:
        pack.writestr("antenna.s1p", SWEEP)
        pack.write(tmp_path / "raw" / FIRST, "day/copy.acq")
    tiny.ingest(tmp_path / "pack.zip")
    assert tiny.retract(files="pack.zip", reason="a").files == ("pack.zip", "pack.zip/antenna.s1p")
    assert value(tiny, "SELECT count(*) FROM integrations") == 4 * CYCLES


def test_a_doubtful_retraction_is_refused_whole(tiny, tmp_path):
    for folder, text in (("a", SWEEP), ("b", SWEEP.replace("0.2", "0.3"))):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "antenna.s1p").write_text(text)
    tiny.ingest([tmp_path / "a", tmp_path / "b"])
    tiny.run(tmp_path / "tiny.toml", settings={"night_rms.threshold": 2}, workers=1)
    tiny.retract(files=SECOND, reason="once")
    before = contents(tiny.path)
    for what, message in [
        ({"files": [FIRST, "antenna.s1p"]}, "is 2 files; give the id of one: a/antenna.s1p"),
        ({"files": "2016_245_0.acq"}, f"did you mean '{FIRST}'"),
        ({"files": SECOND}, "retracted already"),
        ({"files": FIRST, "runs": "tiny"}, "name one of tiny@1, tiny@2"),
        ({"runs": "tiny@3"}, "no version '3'"),
        ({}, "name a file or a run"),
    ]:
        with pytest.raises(SelectionError, match=message):
            tiny.retract(**what, reason="why")
    with pytest.raises(ArchiveError, match="needs a reason"):
        tiny.retract(files=FIRST, reason=" ")
    assert contents(tiny.path) == before


def test_a_retracted_version_gives_way_and_its_number_is_not_reused(tiny, tmp_path):
    settings = {"night_rms.threshold": 2}
    tiny.run(tmp_path / "tiny.toml", settings=settings, workers=1)
    assert str(tiny.retract(runs="tiny@2", reason="too loose")) == "retracted run tiny@2"
    assert rows(tiny, "SELECT version FROM history.runs") == [(1,)]
    assert rows(tiny, "SELECT run, version, reason FROM retractions") == [("tiny", 2, "too loose")]
    assert tiny.run(tmp_path / "tiny.toml", settings=settings, workers=1).version == 3


def test_a_study_is_retracted_with_its_parts_and_needs_its_parent(tiny):
    tiny.sweep("tiny", {"night_model.model.terms": [4]}, name="study", workers=1)
    fits = {blob.path for blob in tiny._stored_run("tiny").products("fit")[0].blobs}
    tiny.retract(runs="tiny", reason="a")
    assert not fits & {spare.path for spare in tiny.clean().files}
    assert len(tiny.retract(runs="study", reason="b").runs) == 2
    assert fits <= {spare.path for spare in tiny.clean().files}


def test_clean_frees_what_it_showed_and_nothing_that_is_needed(tiny, tmp_path):
    first = tiny.release_build("tiny", metadata=METADATA, out=tmp_path / "first", raw=True).folder
    assert str(tiny.clean()) == "nothing to free"
    spectrum = rows(tiny, SPECTRUM)
    tiny.ingest(write_day(tmp_path / "raw", 4))
    tiny.run(tmp_path / "tiny.toml", name="wider", workers=1)
    earlier = Archive(tiny.path, as_of=last_commit(tmp_path))
    tiny.retract(files="2016_249_00.acq", runs="wider", reason="wrong")
    litter = [f"tmp/{'0' * 32}", f"tables/fits/{'0' * 24}.parquet"]
    foreign = ["notes.txt", "tmp/mine.acq", "tables/fits/mine.parquet"]
    for path in (*litter, *foreign):
        (tiny.path / path).parent.mkdir(exist_ok=True)
        (tiny.path / path).write_bytes(b"12345")
    before, shown = contents(tiny.path), tiny.clean()
    assert contents(tiny.path) == before
    assert all(words in str(shown) for words in ("retracted files", "retracted runs", "would free"))

    assert tiny.clean(delete=True).files == shown.files
    gone = before.keys() - contents(tiny.path).keys()
    assert gone == {spare.path for spare in shown.files}
    assert gone >= set(litter)
    assert gone.isdisjoint(foreign)
    assert shown.bytes == sum(len(before[path]) for path in gone)
    assert tiny.verify().ok
    assert rows(tiny, SPECTRUM) == spectrum
    second = tiny.release_build("tiny", metadata=METADATA, out=tmp_path / "second", raw=True).folder
    assert contents(second) == contents(first)
    with pytest.raises(DamageError, match="no longer kept: it was cleaned away"):
        earlier.sql(SPECTRUM)

    tiny.ingest(tmp_path / "raw" / "2016_249_00.acq")
    assert tiny.run(tmp_path / "tiny.toml", name="wider", workers=1).computed
    assert tiny.verify().ok
    assert len(rows(earlier, SPECTRUM)) == 2 * len(spectrum)


def test_an_imported_release_survives_a_clean_up_and_a_repair(tiny, tmp_path):
    release = tiny.release_build("tiny", metadata=METADATA, out=tmp_path / "release").folder
    mine = Archive(tmp_path / "mine", create=True)
    mine.release_import(release)
    assert not mine.clean(delete=True).files
    shutil.rmtree(mine.path / "tables" / "fits")
    assert mine.verify(repair=True, workers=1).ok
    shutil.rmtree(mine.path / "tables" / "float_spectra")
    assert "listed by hash only" in str(mine.verify(repair=True, workers=1))
    mine.ingest(tmp_path / "raw", workers=1)
    assert mine.verify(repair=True, workers=1).ok
    assert rows(mine, SPECTRUM) == rows(tiny, SPECTRUM)
