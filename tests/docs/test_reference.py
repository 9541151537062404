import importlib
import pkgutil
import re

import edges_archive
from docs import generate
from tests import surface
from tests.support import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def test_nothing_public_goes_away():
    assert sorted(surface.recorded() - surface.current()) == []


def test_whatever_is_public_has_been_recorded():
    assert sorted(surface.current() - surface.recorded()) == [], "run make docs"


def test_every_public_module_says_what_it_exports():
    pending = [
        edges_archive,
        *(
            importlib.import_module(f"edges_archive.{name}")
            for name in ("analysis", "catalog", "ingest", "release", "store")
        ),
    ]
    for module in pending:
        listed = module.__name__ in (*generate.MODULES, "edges_archive.analysis.pipeline.steps")
        assert bool(module.__all__) == listed, module.__name__
        found = pkgutil.iter_modules(getattr(module, "__path__", []), f"{module.__name__}.")
        pending += [importlib.import_module(one.name) for one in found if "._" not in one.name]


def test_the_generated_pages_are_current():
    stale = [
        path.name for path, text in generate.pages().items() if path.read_text("utf-8") != text
    ]
    assert stale == [], "run make docs"


def test_every_command_has_help_with_an_example():
    for name, command in generate.commands():
        assert command.help, name
        assert f"Example: edges-archive {name}" in command.epilog


def test_every_link_leads_somewhere_and_every_page_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                anchors = {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
                assert anchor in anchors, f"{page.name}: {target}"
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
