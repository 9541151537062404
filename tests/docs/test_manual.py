"""Every example in the manual runs, a page at a time, beside the two archives that it may use.

``edges-demo`` is what ``demo`` makes. ``archive`` and ``b18`` are what the README's commands make,
from a mirror of the real files on loopback.
"""

import contextlib
import csv
import lzma
import os
import shutil
import socket
from unittest import mock
from urllib.parse import urlsplit

import pytest

from edges_archive import Archive
from edges_archive.analysis.pipeline import steps  # noqa: F401  (fills the registry)
from edges_archive.analysis.pipeline._definition import step
from edges_archive.ingest import _plugins
from edges_archive.release._report import _parts
from tests.docs.manual import LANGUAGES, SHOWN, Block, blocks_of, run_blocks
from tests.release.zenodo_stand_in import StandIn
from tests.support import REPOSITORY

README = REPOSITORY / "README.md"
PAGES = sorted((REPOSITORY / "docs").glob("*.md"))
WITH_EXAMPLES = [page for page in PAGES if any(block.runs for block in blocks_of(page))]
MOST_NOT_RUN = 8
# What a page says of its examples' results, as (the page's words, what they print).
CLAIMS = {
    "README.md": [
        ("62 of 138 nights", "62 of 138 kept"),
        ("0.53374 K at 78.137 MHz", "amplitude_k = 0.53374, centre_mhz = 78.137"),
        ("24.645 mK", "rms_k = 0.024645"),
    ],
    "tutorial.md": [("so is the fifth night", "Nights: 4 of 5 kept")],
    "flagging.md": [("**122** | **29** | **0.658**", "122 of 138 kept")],
    "fitting.md": [("0.999 ± 0.003", "0.999 ± 0.003")],
    "scrutiny.md": [
        ("0.544 ± 0.012 K", "amplitude_k: mean 0.5437, standard error 0.012"),
        ("14.6 and 14.8 mK", "0.014616"),
        ("1.17 times its own", "1.1687"),
    ],
    "testing-the-dip.md": [
        ("the depth is 0.416 K", "0.41558"),
        ("five terms give 0.39 K", "0.543694 -> 0.386"),
        ("23.5 | -530.7", "0.023467  -530.66"),
        ("344 for 115 degrees", "chi2 = 344.2 for 115"),
        ("0.532 ± 0.001", "0.5323"),
    ],
}


@contextlib.contextmanager
def as_a_reader(folder, **environment):
    """Work in a folder, in one process and on loopback, and forget plug-ins afterwards."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        assert host == "127.0.0.1", f"an example reaches for {host}"
        return resolve(host, *arguments, **options)

    environment |= {"LOKY_MAX_CPU_COUNT": "1", "NO_PROXY": "*", "no_proxy": "*"}
    with (
        contextlib.chdir(folder),
        mock.patch.object(socket, "getaddrinfo", loopback_only),
        mock.patch.dict(os.environ, environment),
        # Laying out a report's figures is most of its cost, and tests/release checks them.
        mock.patch.object(_parts, "encoded", return_value=b"<svg></svg>"),
        mock.patch.dict(step.REGISTRY),
        mock.patch.dict(_plugins.REGISTRY),
    ):
        yield


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with as_a_reader(folder):
        Archive.demo()
    return folder


@pytest.fixture(scope="module")
def readme(data, tmp_path_factory):
    """The folder that the README's commands leave, and what they printed."""
    folder = tmp_path_factory.mktemp("readme")
    with StandIn() as mirror, (data / "MANIFEST.tsv").open() as stream:
        for row in csv.DictReader(stream, delimiter="\t"):
            if row["path"].startswith(("b18/", "beam/")):
                content = (data / row["path"]).read_bytes()
                packed = row["path"].endswith(".xz")
                mirror.static[urlsplit(row["url"]).path] = (
                    lzma.decompress(content) if packed else content
                )
        with as_a_reader(folder, EDGES_ARCHIVE_SERVER=mirror.url):
            return folder, run_blocks(blocks_of(README))


def assert_claims_hold(page, printed):
    text = " ".join(page.read_text("utf-8").split())
    for said, shown in CLAIMS.get(page.name, []):
        assert said in text
        assert shown in printed


def test_the_readme_reproduces_b18(readme):
    assert_claims_hold(README, readme[1])


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_a_page_runs(page, request, tmp_path):
    blocks = blocks_of(page)
    if any(block.needs_real_nights for block in blocks):
        shutil.copytree(request.getfixturevalue("readme")[0], tmp_path, dirs_exist_ok=True)
    if any(block.language == "sql" or "edges-demo" in block.text for block in blocks):
        shutil.copytree(request.getfixturevalue("demo"), tmp_path, dirs_exist_ok=True)
    with as_a_reader(tmp_path):
        printed = run_blocks(blocks)
    print(printed)
    assert_claims_hold(page, printed)
    shutil.rmtree(tmp_path)


def test_every_fence_has_a_language_and_few_are_exempt():
    blocks = [block for page in (README, *PAGES) for block in blocks_of(page)]
    fences = sum(page.read_text("utf-8").count("```") for page in (README, *PAGES))
    assert 2 * len(blocks) == fences
    assert [block.place for block in blocks if block.language not in LANGUAGES + SHOWN] == []
    assert len([block for block in blocks if block.reason]) <= MOST_NOT_RUN


@pytest.mark.parametrize(
    ("language", "text", "cause"),
    [
        ("sh", "edges-archive status nowhere\n", "exit status 1"),
        ("sh", "edges-archive status --no-such-flag\n", "exit status 2"),
        ("sh", "true\nfalse | cat\n", "non-zero exit"),
        ("toml", 'include = "b18"\n[rfi]\nthreshhold = 3\n', "threshhold"),
        ("python", "from edges_archive import nothing\n", "cannot import"),
        ("sql", "FROM nights WHERE false\n", "finds nothing"),
    ],
)
def test_a_wrong_example_fails(language, text, cause, demo, tmp_path):
    (tmp_path / "edges-demo").symlink_to(demo / "edges-demo")
    with as_a_reader(tmp_path), pytest.raises(Exception, match=cause):
        run_blocks([Block("page.md:1", language, text, None)])
