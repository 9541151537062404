"""Every declared relation, by name."""

from collections.abc import Iterable

from edges_archive.catalog._views import (
    channels,
    cycles,
    file_tables,
    inputs,
    quicklook,
    results,
    run_tables,
)
from edges_archive.catalog._views.relation import Relation

# Each comes after those that it uses.
RELATIONS: dict[str, Relation] = {
    relation.name: relation
    for module in (file_tables, run_tables, inputs, cycles, channels, quicklook, results)
    for relation in module.RELATIONS
}


def dictionary() -> list[Relation]:
    """Return the public tables and views, each with its name, meaning and columns."""
    return [relation for name, relation in RELATIONS.items() if "." not in name]


def with_dependencies(names: Iterable[str]) -> list[Relation]:
    """Return these relations and all that they use, each after those that it uses."""
    needed = set(names)
    for name, relation in reversed(RELATIONS.items()):
        if name in needed:
            needed.update(relation.uses)
    return [relation for name, relation in RELATIONS.items() if name in needed]
