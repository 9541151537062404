"""Keeping apart two folders of the same name, such as 2015/S11 and 2016/S11.

A stored path starts with the name of what the user gave. Where that name is already another
folder's, all the files get the same folders from above it, so that the two trees do not mix.
"""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence

from edges_archive.ingest._discovery import InputFile
from edges_archive.ingest._placement.places import PlaceIndex, ends_with, files_begun_with

# The files at or under one path that the user named.
Tree = Sequence[InputFile]

# Two trees are compared by a sample of their small files, which costs next to nothing.
_MOST_COMPARED = 32
_LARGEST_COMPARED_BYTES = 4 << 20


def set_apart(trees: Sequence[Tree], index: PlaceIndex, supersede: bool) -> list[InputFile]:
    """Return the files of all the trees, each with as many folders from above as it needs."""
    trees = [tree for tree in trees if tree]
    by_name: dict[str, dict[tuple[str, ...], Tree]] = defaultdict(dict)
    for tree in trees:
        by_name[_name_of(tree)][tree[0].above] = tree

    files = []
    for tree in trees:
        rivals = by_name[_name_of(tree)]
        count = _folders_to_differ(tree[0].above, list(rivals))
        if not supersede and not tree[0].is_named:
            count = max(count, _folders_in_archive(tree, index))
        files += [dataclasses.replace(found, n_above_stored=count) for found in tree]
    return files


def _name_of(tree: Tree) -> str:
    return tree[0].relative.partition("/")[0]


def _folders_to_differ(above: tuple[str, ...], rivals: list[tuple[str, ...]]) -> int:
    """Return how many of the folders above a tree tell it from the others given with it."""
    others = [rival for rival in rivals if rival != above]
    count = 0
    while others and count < len(above):
        count += 1
        others = [other for other in others if other[-count:] == above[-count:]]
    return count


def _folders_in_archive(tree: Tree, index: PlaceIndex) -> int:
    """Return how many of the folders above a tree tell it from those that the archive holds."""
    name = _name_of(tree)
    above = tree[0].above
    counts: Counter[int] = Counter()
    for found in tree:
        for old in index.at_place(found):
            if ends_with(old.path, found.relative) and ends_with("/".join(found.parts), old.path):
                counts[old.path.count("/") - found.relative.count("/")] += 1

    if counts:
        # The tree has been here before. It keeps its folders if they were there for a reason.
        count = counts.most_common(1)[0][0]
        if count and _has_other_folder_named(name, _start(tree, count), index):
            return count
        return 0
    count = 0
    while count < len(above) and _holds_other_tree(tree, count, index):
        count += 1
    return count


def _start(tree: Tree, count: int) -> str:
    above = tree[0].above
    return "/".join([*above[len(above) - count :], _name_of(tree)])


def _has_other_folder_named(name: str, own_start: str, index: PlaceIndex) -> bool:
    return any(
        f"/{name}/" in f"/{path}" and not path.startswith(f"{own_start}/")
        for _, path in index.holdings.occurrences
    )


def _holds_other_tree(tree: Tree, count: int, index: PlaceIndex) -> bool:
    """Say whether the tree's paths mostly lead to other content, from other places."""
    same = different = 0
    for found in tree:
        path = dataclasses.replace(found, n_above_stored=count).stored
        held = [index.holdings.files[old.file_id] for old in index.at_path(path) if old.places]
        if not held or found.size > _LARGEST_COMPARED_BYTES:
            continue
        try:
            is_same = bool(files_begun_with(found.path, held))
        except OSError:
            continue  # a worker meets the same error, and refuses the file
        if is_same:
            same += 1
        else:
            different += 1
        if same + different == _MOST_COMPARED:
            break
    return different > same
