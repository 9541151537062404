"""A state that starts from a checkpoint answers every question as the journal alone does."""

import hashlib
import json
import os
import random
import sqlite3
import subprocess
import sys

import pytest

from edges_archive import Archive, DamageError
from edges_archive.store import Store
from edges_archive.store._journal import (
    CHECKPOINT,
    Assignment,
    Bindings,
    Blob,
    BoundRows,
    ManualFlag,
    Occurrence,
    Omission,
    Product,
    Reading,
    Retraction,
    Run,
    RunStep,
    StepRecord,
    Supersession,
    Withdrawal,
    checkpoint_fault,
    checkpoint_writer,
    read_marker,
    read_state,
    record_name,
    write_checkpoint,
)
from edges_archive.store._journal.checkpoint import load_database, sealed_database
from tests.support import contents, rows

NIGHTS = (None, "2016-09-01", "2016-09-02")
IDS = [f"p{number}" for number in range(12)]
STEPS = ("s0", "s1", "s2")
WORK = ("", "w0", "w1")


def blob(number):
    return Blob(table="t", path=f"tables/t/{number:x}.parquet", sha256="", bytes=100 + number)


def random_entries(rng, state):
    """Return a commit's worth of entries of every kind, which often replace earlier ones."""
    file_id, path = f"f{rng.randrange(4)}", f"é/{rng.randrange(3)}"
    number, name = rng.randrange(len(IDS)), rng.choice("ab")
    made = list(state.products)
    unused = dict.fromkeys(["sha256", "kind", "reader", "reader_version"], "")
    blobs = [blob(rng.randrange(20))]
    parts = [
        Run(
            run=f"{name}{part}",
            version=state.next_version(f"{name}{part}"),
            recipe="r",
            recipe_toml=rng.choice("xy"),
            bindings=Bindings(products={"k": rng.choice("xy")}),
            steps=[RunStep(name=s, products=rng.sample(made, min(len(made), 1))) for s in STEPS],
            origin={"part": part},
        )
        for part in range(3)
    ]
    choices = [
        [
            Reading(reading_id=file_id, file_id=file_id, bytes=1, blobs=blobs, **unused),
            Occurrence(file_id=file_id, path=path),
        ],
        [Supersession(file_id=file_id, path=path, by_file_id="f9", cause="grown")],
        [Retraction(reason="r", file_id=file_id, path=rng.choice([None, path]))],
        [Retraction(reason="r", run=f"{name}0", version=state.next_version(f"{name}0") - 1)],
        [StepRecord(step_id=rng.choice(STEPS), name="", function="", version="", settings="")],
        *[
            [
                Product(
                    product_id=IDS[number],
                    step_id=STEPS[number % 2],
                    night=NIGHTS[number % 3],
                    inputs=[file_id, *made[:1]],
                    work_key=WORK[number // 4],
                    blobs=blobs,
                )
            ]
        ]
        * 2,
        parts,
        [Omission(reason=name, paths=[blob(rng.randrange(20)).path])],
        [ManualFlag(flag_id=name, reason="r")],
        [Assignment(assignment_id=file_id + name, role="beam", source="s")],
        [Withdrawal(reason="r", flag_id=name, assignment_id=file_id + name)],
    ]
    return [entry for choice in rng.sample(choices, 3) for entry in choice]


def cheap_answers(state):
    keys = [*IDS, "a", "b", *state.runs, *state.retracted_runs, *state.first_found]
    return [
        (state.sequence, state.head_sha256, state.format_version, state.commits, state.omitted),
        (state.files, state.readings, state.occurrences, state.superseded, state.retracted),
        (state.flags, state.assignments, state.events, state.input_blobs("t")),
        (list(state.runs.items()), list(state.retracted_runs.items()), state.run_headers()),
        (dict(state.latest_runs()), state.next_version("a0"), state.stored_bytes()),
        ([state.products.get(key) for key in IDS], [state.steps.get(key) for key in STEPS]),
        (state.find_products(IDS), state.ancestry(IDS[:4]), list(state.records_after(5))),
        [list(state.products_of(run)) for run in state.runs.values()],
        [state.born.get(key) for key in keys],
        [state.recent_work(step, night, 1) for step in STEPS for night in NIGHTS],
        [state.products_with_work_key(key, night, 1) for key in WORK for night in NIGHTS],
    ]


def costly_answers(state):
    return list(state.products.items()), dict(state.steps), state.blobs(), state.records


@pytest.fixture
def store(tmp_path):
    made = Store(tmp_path / "bare", create=True)
    (made.root / "tables" / "t").mkdir(parents=True)
    return made


@pytest.fixture
def always(monkeypatch):
    """Write a checkpoint after every command, however small the journal."""
    monkeypatch.setattr(checkpoint_writer, "_LEAST_BYTES", 0)
    monkeypatch.setattr(checkpoint_writer, "_SHARE_OF_SIZE", 0)


@pytest.mark.parametrize("seed", range(5))
def test_every_question_has_the_journals_answer(store, seed):
    rng, open_all_along = random.Random(seed), None
    for number in range(1, 37):
        store.commit("test", random_entries(rng, store.state()))
        if number % 7 == 0:
            write_checkpoint(store.root, number)
            open_all_along = open_all_along or Store(store.root)
        if open_all_along and number % 3 == 0:
            truth, quick = read_state(store.root), Store(store.root).state()
            assert cheap_answers(quick) == cheap_answers(truth)
            assert cheap_answers(open_all_along.state()) == cheap_answers(truth)
            assert quick.checkpoint.sequence == number - number % 7
            assert costly_answers(quick) == costly_answers(truth)
            assert cheap_answers(quick) == cheap_answers(truth)
    assert checkpoint_fault(store.root) is None
    assert Store(store.root, as_of=3).state().sequence == 3


def test_a_study_writes_what_its_parts_share_once_and_only_a_large_one_needs_format_2(store):
    def study(name, parts):
        selected = [BoundRows(reading_id="r", night=str(n), mask="A" * 400) for n in range(50)]
        return [
            Run(
                run=f"{name}.{part}",
                version=1,
                recipe="r",
                recipe_toml=f"threshold = {part}",
                bindings=Bindings(rows={"select": selected}),
                steps=[RunStep(name="a", products=IDS), RunStep(name="b", products=[str(part)])],
            )
            for part in range(parts)
        ]

    store.commit("run", study("small", 2))
    assert read_marker(store.root).format_version == 1
    store.commit("run", study("large", 50))
    assert read_marker(store.root).format_version == 2
    small, large = ((store.root / record_name(number)).stat().st_size for number in (1, 2))
    assert large < small
    assert read_state(store.root).records[1].entries == study("large", 50)


def test_a_long_journal_gets_a_checkpoint_at_its_next_write_and_stays_in_format_1(store):
    store.commit("test", [Omission(reason="short", paths=[])])
    assert not (store.root / CHECKPOINT).exists()
    store.commit("test", [Omission(reason="long" * 70_000, paths=[])])
    assert Store(store.root).state().checkpoint.sequence == 2
    assert read_marker(store.root).format_version == 1
    script = (
        "import pathlib, sys; from edges_archive.store import Store;"
        "print(Store(pathlib.Path(sys.argv[1])).state().checkpoint.sequence, "
        "'sqlalchemy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, store.root]) == b"2 False\n"


@pytest.mark.usefixtures("always")
def test_commands_give_the_same_with_a_checkpoint_as_without(tiny, tmp_path):
    query = "SELECT run, version, temperature_k FROM history.final_spectra ORDER BY ALL"
    tiny.run("tiny@1", name="half", where="cycle < 12", workers=1)
    quick = Archive(tiny.path)
    assert quick.run(tmp_path / "tiny.toml", workers=1).computed == 0
    answers = rows(quick, query), str(quick.status()), str(quick.lineage("half"))
    assert quick.verify().ok
    (tiny.path / CHECKPOINT).unlink()
    slow = Archive(tiny.path)
    assert answers == (rows(slow, query), str(slow.status()), str(slow.lineage("half")))
    assert slow.verify().ok


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("harm", ["flip", "cut", "pipe", "lie", "view", "other journal"])
def test_a_wrong_checkpoint_is_found_by_verify_and_repaired(tiny, store, harm):
    tiny.retract(files="2016_245_00.acq", reason="a test")
    path = tiny.path / CHECKPOINT
    data, database = path.read_bytes(), load_database(path)
    path.unlink()
    if harm == "pipe":
        os.mkfifo(path)
    elif harm == "other journal":
        store.commit("test", [])
        path.write_bytes((store.root / CHECKPOINT).read_bytes())
    elif harm in ("lie", "view"):
        lie, view = "DELETE FROM runs", "CREATE VIEW extra AS SELECT 1"
        database.executescript(lie if harm == "lie" else view)
        path.write_bytes(sealed_database(database))
    else:
        path.write_bytes(data[:-1] if harm == "cut" else data[:5000] + b"\xff" + data[5001:])

    archive = Archive(tiny.path)
    if harm != "lie":
        assert rows(archive, "SELECT run FROM runs") == [("tiny",)]
    assert not archive.clean().files
    assert [damage.path for damage in archive.verify().damaged] == [CHECKPOINT]
    assert archive.verify(repair=True).repaired == (CHECKPOINT,)
    assert Store(tiny.path).state().checkpoint
    assert rows(Archive(tiny.path), "SELECT run FROM runs") == [("tiny",)]


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("harm", ["edit", "rot", "cut", "delete"])
def test_a_checkpoint_does_not_hide_a_damaged_record(tiny, harm):
    tiny.retract(files="2016_245_00.acq", reason="a test")
    path = tiny.path / record_name(1)
    data, old = path.read_bytes(), path.stat()
    at = data.index(b'"reader"') + 12
    path.write_bytes(data[:-1] if harm == "cut" else data[:at] + b"~" + data[at + 1 :])
    # A fault of the disk leaves the file's date as it was.
    os.utime(path, ns=(old.st_atime_ns, old.st_mtime_ns + (harm != "rot") * 10**15))
    if harm == "delete":
        path.unlink()
    before = contents(tiny.path)
    with pytest.raises(DamageError, match=path.name):
        Archive(tiny.path).status()
    assert [damage.path for damage in Archive(tiny.path).verify().damaged] == [record_name(1)]
    assert contents(tiny.path) == before


@pytest.mark.usefixtures("always")
def test_stock_sqlite_reads_a_checkpoint_whose_rows_point_into_the_journal(tiny):
    tiny.retract(files="2016_245_00.acq", reason="a test")
    path = tiny.path / CHECKPOINT
    assert hashlib.sha256(path.read_bytes()[:-32]).digest() == path.read_bytes()[-32:]
    database = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
    sequence, start, size = database.execute("SELECT sequence, start, size FROM runs").fetchone()
    database.close()
    entry = json.loads((tiny.path / record_name(sequence)).read_bytes()[start : start + size])
    assert (entry["type"], entry["run"]) == ("run", "tiny")
