"""The parts of calling a step: its inputs on the way in, its facts and history on the way out."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from edges_archive.analysis import Facts, Spectra, Stamp
from edges_archive.analysis.pipeline._definition.inputs import Input, TracedTables
from edges_archive.analysis.pipeline._definition.output import Output
from edges_archive.store._files import to_arrow, to_columns

_NO_FACTS = Facts()


def inputs_in_order(
    declared: list[Input], positional: tuple[object, ...], keywords: Mapping[str, object]
) -> list[Any]:
    """Return a call's inputs in order, whether they came by position or by name."""
    if len(positional) > len(declared):
        raise ValueError(
            f"it takes {len(declared)} inputs and was given {len(positional)}; give its settings "
            "by name"
        )
    inputs = list(positional)
    for position, spec in enumerate(declared):
        if position < len(positional):
            if spec.name in keywords:
                raise ValueError(f"the input {spec.name!r} was given twice")
        elif spec.name in keywords or spec.optional:
            inputs.append(keywords.get(spec.name))
        else:
            raise ValueError(f"it needs the input {spec.name!r}")
    first = declared[0].name if declared else None
    if first in ("spectra", "chunks") and not isinstance(inputs[0], Spectra):
        is_stream = isinstance(inputs[0], Iterable) and not isinstance(inputs[0], Mapping)
        if first == "spectra" or not is_stream:
            raise ValueError(f"it takes Spectra, not {_what_it_is(inputs[0])}")
    return inputs


def with_facts(made: Spectra, before: Facts, after: Facts) -> Spectra:
    """Return a step's spectra with their facts, from those ``before`` and declared ``after`` it."""
    if after != before:
        # A correction that only its file can name is added by the function itself.
        corrections = tuple(dict.fromkeys((*after.corrections, *made.facts.corrections)))
        return made.replace(facts=after.replace(corrections=corrections))
    if made.facts == _NO_FACTS and before != _NO_FACTS:
        # A plug-in built new spectra. Whatever it did, it cannot have undone an average or a
        # correction without saying so.
        inherited = Facts(
            corrections=before.corrections,
            corrections_known=before.corrections_known,
            lst_known=before.lst_known,
        )
        if before.level == "calibrated":
            inherited = inherited.replace(level="calibrated")
        if before.rows == "average":
            inherited = inherited.replace(rows="average")
        if before.counts == "weights":
            inherited = inherited.replace(counts="weights")
        return made.replace(facts=inherited)
    return made


def with_history(
    output: Output, histories: list[tuple[Stamp, ...]], stamp: Stamp
) -> Spectra | TracedTables:
    """Return a call's result, with the histories of its inputs and then its own stamp."""
    stamps: list[Stamp] = []
    for position, history in enumerate(histories):
        if history not in histories[:position]:
            stamps += history
    stamps.append(stamp)
    if output.spectra is not None:
        return output.spectra.replace(history=stamps)
    tables = TracedTables()
    for name, columns in output.tables.items():
        tables[name] = to_columns(to_arrow(name, columns))
    tables.history = tuple(stamps)
    return tables


def _what_it_is(value: object) -> str:
    if isinstance(value, TracedTables):
        return "tables"
    return type(value).__name__


def facts_of_first(chunks: Iterable[Spectra]) -> tuple[Facts, Iterator[Spectra]]:
    """Return the facts of a stream's first chunk, and the whole stream."""
    rest = iter(chunks)
    waiting = [next(rest, None)]
    if waiting[0] is None:
        return Facts(), rest

    def whole() -> Iterator[Any]:
        yield waiting.pop()  # popped, so that its memory is freed with the reducer's reference
        yield from rest

    return waiting[0].facts, whole()


def noting_histories(blocks: Iterable[Spectra], seen: list[tuple[Stamp, ...]]) -> Iterator[Spectra]:
    for block in blocks:
        if not isinstance(block, Spectra):
            raise ValueError(f"it takes Spectra, not {_what_it_is(block)}")
        if block.history not in seen:
            seen.append(block.history)
        yield block
