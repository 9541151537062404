"""Releases of raw campaigns, and what a stranger can do with one in an archive of their own."""

import csv
import io
import shutil
import zipfile

import msgspec
import pytest

from edges_archive import Archive, ArchiveError, DamageError
from edges_archive.release._zenodo import _packs
from edges_archive.store._files.parquet import read_table, write_table
from edges_archive.store._journal import chain
from edges_archive.store._journal.entries import Omission, Product, Reading, Retraction, Run
from edges_archive.store._journal.state import State
from edges_archive.store._store import Store
from tests.release.release_support import flip, reseal, tree
from tests.support import METADATA, cli, columns

FIELD = {"skip": ["beam", "night_rms"], "workers": 1}
VARIED = {"settings": {"night_rfi.threshold": 2.5}, "workers": 1}
replace = msgspec.structs.replace


def spectrum(archive, run):
    return archive.sql(
        f"SELECT temperature_k FROM final_spectra WHERE run = '{run}' ORDER BY freq_mhz"
    )


def one(archive, query):
    return archive.sql(query)[0][0].as_py()


def forge(release, change):
    """Rewrite a release's journal and manifests, passing each entry through ``change``."""
    root, records = release / "data", Store(release).state().records
    state = State()
    for record in records:
        entries = [new for entry in record.entries if (new := change(entry))]
        chain.append(
            root, state, replace(record, entries=entries, previous_sha256=state.head_sha256)
        )
    reseal(release)


@pytest.fixture(scope="module")
def days(synthetic_days, tmp_path_factory):
    """Every fifth cycle of two days. A cycle is six lines."""
    folder = tmp_path_factory.mktemp("days")
    for day in sorted(synthetic_days.rglob("*.acq"))[:2]:
        lines = day.read_bytes().splitlines(keepends=True)
        (folder / day.name).write_bytes(b"".join(x for n, x in enumerate(lines) if n % 30 < 6))
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def campaign(days, data, tmp_path_factory):
    """Two simulated raw days, calibrated by a separate run on the real lab data."""
    archive = Archive(tmp_path_factory.mktemp("campaign") / "archive", create=True)
    assert not archive.ingest(
        [*days, data / "b18" / "lab", data / "b18" / "antenna"], workers=1
    ).refused
    archive.run("b18-receiver", name="cal", workers=1)
    archive.run("b18", settings={"receiver.from_run": "cal"}, **FIELD)
    return archive


@pytest.fixture(scope="module")
def lean(campaign):
    return campaign.release_build(
        "b18", metadata=METADATA, out=campaign.path.parent / "lean"
    ).folder


@pytest.fixture(scope="module")
def full(campaign):
    out = campaign.path.parent / "full"
    return campaign.release_build("b18", metadata=METADATA, out=out, raw=True).folder


@pytest.fixture
def mine(tmp_path):
    return Archive(tmp_path / "mine", create=True)


def test_raw_spectra_are_listed_by_hash_unless_asked_for(lean, full, days, tmp_path):
    assert not (lean / "data" / "tables" / "tiles").exists()
    with (lean / "data" / "input-files.csv").open() as stream:
        listed = {row["sha256"] for row in csv.DictReader(stream) if row["stored"] == "false"}
    raw = {day.name: tree(day.parent)[day.name] for day in days}
    assert listed == set(raw.values())
    assert Archive(lean).sql("FROM nights") == Archive(full).sql("FROM nights")
    Archive(full).export(format="original", out=tmp_path / "originals")
    assert raw.items() <= tree(tmp_path / "originals").items()
    with pytest.raises(ArchiveError, match="by hash only"):
        Archive(lean).release_build("b18", metadata=METADATA, out=tmp_path / "out", raw=True)


def test_both_kinds_reproduce(lean, full):
    reports = [Archive(folder).reproduce("b18", workers=1) for folder in (lean, full)]
    assert all(report.ok for report in reports)
    assert 0 < str(reports[0]).count("identical") < str(reports[1]).count("identical")


def test_variations_run_without_raw_spectra(campaign, lean, days, mine, tmp_path):
    assert mine.release_import(lean).runs == {"cal@1": "cal@1", "b18@1": "b18@1"}
    source = Archive(shutil.copytree(campaign.path, tmp_path / "source"))
    for archive in (source, mine):
        archive.run("b18@1", name="varied", **VARIED)
    assert spectrum(mine, "varied") == spectrum(source, "varied") != spectrum(mine, "b18")
    mine.run(lean / "data" / "recipes" / "b18-v1.toml", name="from-file", **VARIED)
    assert spectrum(mine, "from-file") == spectrum(mine, "varied")
    with pytest.raises(ArchiveError, match="listed by hash only"):
        mine.run("b18@1", settings={"average.band_mhz": [45.0, 100.0]}, workers=1)
    assert not mine.ingest(days, workers=1).refused
    assert one(mine, "SELECT bool_and(stored) FROM files")


def test_raw_spectra_can_come_later_and_are_never_lost(lean, full, days, mine):
    stored = "SELECT count(*) FROM files WHERE kind = 'acq' AND stored"
    mine.ingest(days[0], workers=1)
    mine.release_import(lean)
    assert one(mine, stored) == 1
    mine.release_import(full)
    commits = one(mine, "SELECT count(*) FROM commits")
    assert (mine.release_import(lean).n_products, one(mine, stored)) == (0, 2)
    assert one(mine, "SELECT count(*) FROM commits") == commits
    assert mine.sql("FROM nights") == Archive(full).sql("FROM nights")


def test_cycles_that_both_sides_hold_count_once(lean, days, mine, tmp_path):
    content = days[0].read_bytes()
    (tmp_path / days[0].name).write_bytes(content[: len(content) // 10])
    mine.ingest(tmp_path / days[0].name, workers=1)
    mine.release_import(lean)
    assert mine.sql("FROM nights") == Archive(lean).sql("FROM nights")


def test_our_reading_of_a_file_stays_in_use(lean, days, mine):
    mine.ingest(days[0], instrument="mid", workers=1)
    mine.release_import(lean)
    file = f"SELECT file_id FROM files WHERE name = '{days[0].name}'"
    query = f"SELECT DISTINCT instrument FROM integrations WHERE file_id IN ({file})"
    assert list(columns(mine, query)["instrument"]) == ["mid"]


def test_clashing_names_are_changed_together_with_what_refers_to_them(campaign, lean, mine, data):
    mine.ingest(data / "b18" / "lab", workers=1)
    mine.run("b18-receiver", name="cal", settings={"temperatures.ambient_k": 290.0}, workers=1)
    ours = mine.sql("FROM calibrations WHERE run = 'cal'")
    renamed = mine.release_import(lean).runs["cal@1"]
    assert renamed.startswith("cal-")
    assert mine.release_import(lean).runs["cal@1"] == renamed
    assert mine.sql("FROM calibrations WHERE run = 'cal'") == ours
    assert renamed.removesuffix("@1") in one(mine, "SELECT recipe_toml FROM runs WHERE run = 'b18'")
    mine.run("b18@1", name="again", workers=1)
    assert spectrum(mine, "again") == spectrum(campaign, "b18")


@pytest.mark.usefixtures("waits")
def test_raw_seasons_go_to_records_of_their_own_and_are_sent_once(
    campaign, lean, full, site, tmp_path, monkeypatch
):
    tiles = max(path.stat().st_size for path in (full / "data" / "tables" / "tiles").iterdir())
    lean_bytes = sum(
        sum(files.values()) for files in Archive.release_publish(lean, dry_run=True).plan
    )
    monkeypatch.setattr(_packs, "MAX_PACK_BYTES", tiles * 1.5)
    monkeypatch.setattr(_packs, "MAX_RECORD_BYTES", lean_bytes + tiles)
    site.max_bytes = lean_bytes + tiles
    options = {"server": site.url, "publish": True, "stage": tmp_path / "stage"}
    first = Archive.release_publish(full, **options)
    assert {"night-spectra-2016q3.zip", "night-tables-2016q3.zip"} < first.plan[0].keys()
    raw = ["raw-spectra-2016q3.zip", "raw-spectra-2016q3-2.zip"]
    assert [list(files) for files in first.plan[1:]] == [raw]
    packed = zipfile.ZipFile(io.BytesIO(list(site.records.values())[1].files[raw[0]][0]))
    assert any("/tiles/" in name for name in packed.namelist())
    metadata = METADATA | {"version": "2"}
    campaign.release_build("b18", metadata=metadata, out=tmp_path / "two", raw=True)
    second = Archive.release_publish(tmp_path / "two", new_version_of=first.dois[0], **options)
    assert [name for name in second.uploaded if name.endswith(".zip")] == ["core.zip"]
    assert len({*first.dois, *second.dois}) == 4
    Archive.fetch(second.dois[0], tmp_path / "got", server=site.url)
    assert tree(tmp_path / "got" / "data") == tree(full / "data")
    monkeypatch.setattr(_packs, "MAX_RECORD_BYTES", tiles / 2)
    with pytest.raises(ArchiveError, match="too large for a Zenodo record"):
        Archive.release_publish(full, dry_run=True)


def test_weather_goes_in_only_if_a_run_selects_on_it(campaign, lean, data, tmp_path):
    archive = Archive(shutil.copytree(campaign.path, tmp_path / "archive"))
    archive.ingest(data / "formats" / "weather_upto_20171125.txt", workers=1)
    where = "coalesce(ambient_temperature_k, 0) < 400"
    archive.run("b18@1", name="mild", where=where, workers=1)
    archive.release_build("mild", metadata=METADATA, out=tmp_path / "mild")
    readings = "SELECT count(*) FROM sensors"
    assert one(Archive(tmp_path / "mild"), readings) == one(archive, readings) > 0
    archive.release_build("b18", metadata=METADATA, out=tmp_path / "plain")
    assert tree(tmp_path / "plain") == tree(lean)


def test_a_retracted_input_is_released_as_retracted(nightly_archive, mine, tmp_path, caplog):
    archive = Archive(shutil.copytree(nightly_archive.path, tmp_path / "archive"))
    file_id = one(archive, "SELECT file_id FROM files WHERE kind = 'nightly_spectra'")
    archive._store.commit("retract", [Retraction(reason="wrong file", file_id=file_id)])
    archive.release_build("week", metadata=METADATA, out=tmp_path / "out")
    assert "was retracted: wrong file" in caplog.text
    assert Archive(tmp_path / "out").reproduce("week").ok
    mine.release_import(tmp_path / "out")
    assert one(mine, "SELECT reason FROM retractions") == "wrong file"


def test_a_strangers_product_never_replaces_ours(nightly_archive, release, tmp_path, caplog):
    def louder(entry):
        if not isinstance(entry, Product) or entry.blobs[0].table != "fits":
            return entry
        table = read_table(release / "data", entry.blobs[0])
        forged = write_table(release / "data", "fits", table.slice(1))
        return replace(entry, blobs=[forged, *entry.blobs[1:]])

    forge(release, louder)
    assert not Archive(release).reproduce("week").ok
    mine = Archive(shutil.copytree(nightly_archive.path, tmp_path / "mine"))
    mine.release_import(release)
    assert "those here were kept" in caplog.text
    assert tree(mine.path) == tree(nightly_archive.path)


def test_a_strangers_product_is_never_reused_in_place_of_ours(nightly_archive, release, tmp_path):
    def lookalike(entry):
        if isinstance(entry, Product):
            return replace(entry, product_id="f" + entry.product_id, inputs=[])
        return None if isinstance(entry, Run) else entry

    forge(release, lookalike)
    mine = Archive(shutil.copytree(nightly_archive.path, tmp_path / "mine"))
    assert mine.release_import(release).n_products
    state, ours = mine._store.state(), nightly_archive._store.state().products
    assert any(product.work_key for product in ours.values())
    assert not any(p.work_key for key, p in state.products.items() if key not in ours)


def test_a_strangers_withdrawals_do_not_reach_our_data(nightly_archive, release, tmp_path):
    mine = Archive(shutil.copytree(nightly_archive.path, tmp_path / "mine"))
    state = mine._store.state()
    withdrawals = [Retraction(reason="no", file_id=file_id) for file_id in state.files]
    withdrawals += [Retraction(reason="no", run="b18-nightly", version=1)]
    withdrawals += [Omission(reason="no", paths=list(state.blobs()))]
    theirs = Store(release).state()
    last = replace(theirs.records[-1], sequence=theirs.sequence + 1, entries=withdrawals)
    chain.append(release / "data", theirs, replace(last, previous_sha256=theirs.head_sha256))
    reseal(release)
    mine.release_import(release)
    assert tree(mine.path) == tree(nightly_archive.path)


def changing(kind, **fields):
    return lambda entry: replace(entry, **fields) if isinstance(entry, kind) else entry


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda entry: None if isinstance(entry, Product) else entry, "product that is not there"),
        (lambda entry: None if isinstance(entry, Reading) else entry, "has no content"),
        (changing(Product, step_id="0"), "has no step"),
        (changing(Product, night="soon"), "soon"),
        (changing(Reading, sha256="0" * 64), "not named after its content"),
        (changing(Reading, reading_id="0"), "file that is not there"),
        (changing(Run, run="a@b"), "cannot name a run"),
        (changing(Run, recipe_toml="["), "cannot be imported"),
    ],
)
def test_a_senseless_journal_is_refused(change, cause, release, mine):
    forge(release, change)
    with pytest.raises(DamageError, match=cause):
        mine.release_import(release)
    assert one(mine, "SELECT count(*) FROM commits") == 0


def test_a_table_of_the_wrong_shape_is_refused(release, mine):
    def hollow(entry):
        if not isinstance(entry, Product):
            return entry
        tables = {blob.table: read_table(release / "data", blob) for blob in entry.blobs}
        blobs = [write_table(release / "data", name, t.select([0])) for name, t in tables.items()]
        return replace(entry, blobs=blobs)

    forge(release, hollow)
    with pytest.raises(DamageError, match="columns of its table"):
        mine.release_import(release)


def test_a_damaged_release_is_refused(release, mine):
    flip(next((release / "data" / "originals").iterdir()))
    with pytest.raises(DamageError, match="changed: data/originals"):
        mine.release_import(release)


def test_a_refused_release_leaves_no_new_archive(release, tmp_path):
    flip(next((release / "data" / "originals").iterdir()))
    assert "not intact" in cli("release", "import", tmp_path / "new", release, status=1).stderr
    assert not (tmp_path / "new").exists()


def test_recipe_sql_and_catalog_of_a_release_cannot_reach_outside(release, mine, tmp_path):
    (tmp_path / "private.csv").write_text("night\n2016-09-06\n")
    cut = f"night IN (SELECT night FROM read_csv('{tmp_path / 'private.csv'}'))"

    def prying(entry):
        is_run = isinstance(entry, Run)
        text = entry.recipe_toml.replace("night < '2016-09-20'", cut) if is_run else ""
        return replace(entry, recipe_toml=text) if is_run else entry

    (release / "data" / "catalog.duckdb").write_text("never opened")
    forge(release, prying)
    assert Archive(release).reproduce("week").ok
    mine.release_import(release)
    (tmp_path / "theirs.toml").write_text(one(mine, "SELECT recipe_toml FROM runs"))
    with pytest.raises(ArchiveError, match=r"private\.csv"):
        mine.run(tmp_path / "theirs.toml", workers=1)
