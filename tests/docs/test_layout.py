"""The source stays easy to find a way through."""

import ast
import re
from collections import Counter, defaultdict

from tests.support import REPOSITORY

FOLDERS = ("app", "analysis", "catalog", "ingest", "release", "store")
MODULES = [path for folder in FOLDERS for path in sorted((REPOSITORY / folder).rglob("*.py"))]
TYPE_NAME = re.compile(r"_?[A-Z][a-z]\w*")


def test_no_folder_but_the_formats_has_more_than_16_modules():
    counts = Counter(path.parent for path in MODULES if "_formats" not in path.parts)
    assert {folder.name: count for folder, count in counts.items() if count > 16} == {}


def test_a_types_name_is_defined_once():
    homes = defaultdict(list)
    for path in MODULES:
        for node in ast.parse(path.read_text("utf-8")).body:
            name = ""
            if isinstance(node, ast.ClassDef):
                name = node.name
            elif isinstance(node, ast.Assign):
                name = ast.unparse(node.targets[0])
            if TYPE_NAME.fullmatch(name):
                homes[name.lstrip("_")].append(path.name)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
