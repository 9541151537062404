"""What a step is: a plain function whose signature declares its inputs and settings."""

import dataclasses
import functools
import importlib
import inspect
import itertools
import logging
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from edges_archive.analysis import Spectra, Stamp
from edges_archive.analysis._basics import Bools, Facts, Floats
from edges_archive.analysis.pipeline._definition import settings as _settings
from edges_archive.analysis.pipeline._definition.checks import (
    Needs,
    check_needs,
    collecting_warnings,
    warn,
)
from edges_archive.analysis.pipeline._definition.cycles import Cycles
from edges_archive.analysis.pipeline._definition.inputs import File, TracedTables
from edges_archive.analysis.pipeline._definition.plugin_version import source_hash
from edges_archive.analysis.pipeline._definition.settings import Settings
from edges_archive.store._files import to_arrow, to_columns
from edges_archive.store._support import ArchiveError, RecipeError, one_line, suggest

Band = tuple[float, float]
Reads = Literal["all", "none"] | Callable[[Mapping[str, Any]], Band | None]

REGISTRY: dict[str, "Step"] = {}
ENTRY_POINTS = "edges_archive.steps"
_OURS = "edges_archive."

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class Output:
    """Everything that a step can return, for when spectra, flags or tables alone will not do.

    ``flags`` mark values of ``spectra`` (or of the input, if that is unchanged) and are stored
    under the step's name. ``notes`` are a few plain values kept in the journal.
    """

    spectra: Spectra | None = None
    flags: Bools | None = None
    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Input:
    """A positional parameter of a step. ``default`` is the SQL that finds files or cycles."""

    name: str
    kind: Literal["role", "file", "files", "cycles"]
    optional: bool
    default: str = ""


class Step:
    """A function that recipes can name. Calling it on ``Spectra`` records it in their history."""

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None = None,
        version: str = "1",
        provides: str | None = None,
        judge: Callable[..., Any] | None = None,
        reads: Reads = "all",
        elementwise: bool = False,
        across_nights: bool = False,
        check: Callable[[Settings], None] | None = None,
        unused: Callable[[Settings], Mapping[str, str]] | None = None,
        needs: Needs | None = None,
        changes: Callable[[Facts, Settings], Facts] | None = None,
        corrects: str | None = None,
        looks_ahead: Callable[[list[dict[str, Any]]], dict[str, Any]] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.judge, self.check = function, judge, check
        self.looks_ahead = looks_ahead
        self.unused = unused
        self.needs, self.changes, self.corrects = needs, changes, corrects
        self.name = name or function.__name__
        self.provides, self.reads = provides, reads
        self.elementwise, self.across_nights = elementwise, across_nights
        self.is_plugin = not (function.__module__ or "").startswith(_OURS)
        self.version = f"{version}+{source_hash(function, judge)}" if self.is_plugin else version
        self.inputs = _inputs_of(function)
        self.own_settings = _settings.settings_of(function)
        self.verdict_settings = _settings.settings_of(judge) if judge else {}
        self.settings = self.own_settings | self.verdict_settings
        judged = len(inspect.signature(judge).parameters) if judge else 0
        self.judge_sees_rows = judged - len(self.verdict_settings) > 1
        first = self.inputs[0].name if self.inputs else None
        self.takes_spectra, self.reduces = first in ("spectra", "chunks"), first == "chunks"

    def __repr__(self) -> str:
        return f"<Step {self.name}, version {self.version}>"

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A plug-in travels to workers whole, since they may not be able to import it.
        return super().__reduce_ex__(protocol) if self.is_plugin else (find_step, (self.name,))

    def __call__(self, *inputs: Any, **given: Any) -> Any:
        """Apply the step. The result is ``Spectra`` if it makes or flags any, or else tables."""
        used = _file_ids(inputs)
        history = [item.history for item in inputs if isinstance(item, Spectra | TracedTables)]
        try:
            with collecting_warnings() as warnings:
                settings = self.checked(given)
            if self.reduces:
                blocks = [inputs[0]] if isinstance(inputs[0], Spectra) else inputs[0]
                inputs = (_noting_history(blocks, history), *inputs[1:])
            output = self.apply(self.name, inputs, settings)
        except ArchiveError:
            raise
        except ValueError as error:
            raise RecipeError(f"step {self.name}: {error}") from error
        for warning in dict.fromkeys([*warnings, *output.warnings]):
            _log.warning("step %s: %s", self.name, warning)
        earlier = [
            stamp for i, one in enumerate(history) if one not in history[:i] for stamp in one
        ]
        stamps = (*earlier, Stamp(self.name, self.version, _settings.canonical(settings), used))
        if output.spectra is not None:
            return output.spectra.replace(history=stamps)
        tables = TracedTables({n: to_columns(to_arrow(n, c)) for n, c in output.tables.items()})
        tables.history = stamps
        return tables

    def checked(self, given: Mapping[str, object]) -> Settings:
        """Return all settings in their declared types, refusing those that make no sense."""
        settings = _settings.check(self.settings, given)
        if self.check:
            self.check(settings)
        reasons = self.unused(settings) if self.unused else {}
        _settings.warn_of_unused(self.settings, settings, reasons)
        return settings

    def facts_after(self, facts: Facts, settings: Mapping[str, Any]) -> Facts:
        """Return what spectra are after this step, refusing those that it cannot take."""
        if self.needs:
            check_needs(self.needs, facts)
        if self.corrects:
            facts = facts.corrected(self.corrects)
            if not facts.corrections_known:
                warn(
                    f"the spectra come from another program, which may have corrected them for "
                    f"{self.corrects} already; if it did, skip this step"
                )
        if self.changes:
            facts = self.changes(facts, Settings(settings))
        return facts

    def band(self, settings: Mapping[str, Any]) -> Band | Literal["all", "none"]:
        """Return the channels that the step looks at."""
        return (self.reads(settings) or "all") if callable(self.reads) else self.reads

    def apply(self, name: str, inputs: Iterable[Any], settings: Mapping[str, Any]) -> Output:
        """Call the function, and put what it flags into its spectra under ``name``."""
        inputs = list(inputs)
        with collecting_warnings() as warnings:
            before = self._first_facts(inputs)
            after = self.facts_after(before, settings) if self.takes_spectra else before
            output = self._apply(name, inputs, settings)
        spectra = output.spectra
        if spectra is not None and after != before:
            # A correction that only its file can name is added by the function itself.
            corrections = dict.fromkeys((*after.corrections, *spectra.facts.corrections))
            spectra = spectra.replace(facts=after.replace(corrections=tuple(corrections)))
        return dataclasses.replace(output, spectra=spectra, warnings=[*warnings, *output.warnings])

    def _first_facts(self, inputs: list[Any]) -> Facts:
        """Return the facts of the first input. A reducer's first chunk is read, and put back."""
        if self.reduces:
            chunks = iter(inputs[0])
            first = list(itertools.islice(chunks, 1))
            inputs[0] = itertools.chain(first, chunks)
            return first[0].facts if first else Facts()
        return inputs[0].facts if self.takes_spectra else Facts()

    def _apply(self, name: str, inputs: list[Any], settings: Mapping[str, Any]) -> Output:
        if self.judge:
            statistic, flagged = self.verdict(self.measure(inputs, settings), inputs[0], settings)
            aux = {**inputs[0].aux, f"{name}_statistic": statistic}
            return Output(inputs[0].with_flags(name, flagged[:, None]).replace(aux=aux))
        output = _as_output(self._call(inputs, settings))
        if output.flags is None:
            return output
        spectra = inputs[0] if output.spectra is None else output.spectra
        flags = np.broadcast_to(output.flags, spectra.data.shape)
        spectra = spectra.with_flags(name, flags)
        return Output(spectra, flags, output.tables, output.notes, output.warnings)

    def measure(self, inputs: list[Any], settings: Mapping[str, Any]) -> Floats:
        """Return a filter's value for each row."""
        self.facts_after(inputs[0].facts, settings)
        values = np.asarray(self._call(inputs, settings), float)
        if values.shape != (len(inputs[0]),):
            raise ValueError(f"a filter must return a value per row, not shape {values.shape}")
        return values

    def verdict(
        self, measure: Floats, rows: Spectra, settings: Mapping[str, Any]
    ) -> tuple[Floats, Bools]:
        """Return a filter's statistic for each row, and which rows it rejects."""
        assert self.judge
        own = {key: settings[key] for key in self.verdict_settings}
        with np.errstate(invalid="ignore"):
            result = self.judge(*(measure, rows)[: 1 + self.judge_sees_rows], **own)
        statistic, flagged = result if isinstance(result, tuple) else (measure, result)
        # A row that could not be measured is not known to be clean.
        return np.asarray(statistic, float), np.asarray(flagged, bool) | np.isnan(statistic)

    def _call(self, inputs: list[Any], settings: Mapping[str, Any]) -> Any:
        absent = [None for spec in self.inputs[len(inputs) :] if spec.optional]
        return self.function(*inputs, *absent, **{key: settings[key] for key in self.own_settings})


@typing.overload
def step(function: Callable[..., Any], /) -> Step: ...
@typing.overload
def step(**options: Any) -> Callable[[Callable[..., Any]], Step]: ...
def step(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Make a function a step that recipes can name, and that stamps the history of spectra.

    Positional parameters are inputs, and keyword-only ones are settings. The options are ``name``,
    ``version``, ``judge``, ``reads``, ``elementwise``, ``across_nights``, ``provides``, ``check``
    and ``looks_ahead``; the manual's page on Python explains them.
    """

    def register(function: Callable[..., Any]) -> Step:
        made = Step(function, **options)
        if made.is_plugin:
            from edges_archive.analysis.pipeline import steps

            if made.name in steps.__all__:
                raise RecipeError(f"{made.name!r} is a built-in step; give yours another name")
        REGISTRY[made.name] = made
        return made

    return register(function) if function else register


def find_step(name: str) -> Step:
    """Return a built-in step, one made with ``step``, or one that an installed package offers."""
    importlib.import_module("edges_archive.analysis.pipeline.steps")
    if name in REGISTRY:
        return REGISTRY[name]
    from importlib.metadata import entry_points

    offered = entry_points(group=ENTRY_POINTS)
    if name not in offered.names:
        nearest = suggest(name, {*REGISTRY, *offered.names})
        raise RecipeError(f"no step function {name!r} (your own need --plugin FILE.py); {nearest}")
    try:
        found = offered[name].load()
    except Exception as error:
        raise RecipeError(
            f"the plug-in step {name!r} cannot be loaded: {one_line(error)}"
        ) from error
    return REGISTRY.setdefault(name, found if isinstance(found, Step) else Step(found, name=name))


def _as_output(result: Any) -> Output:
    if isinstance(result, Output):
        return result
    if isinstance(result, Spectra):
        return Output(result)
    if isinstance(result, np.ndarray) and result.dtype == bool:
        return Output(flags=result)
    if isinstance(result, Mapping):
        return Output(tables=result)
    raise ValueError(
        f"a step returns Spectra, a boolean mask, a dict of tables or an Output, not "
        f"{type(result).__name__}; a filter needs a judge"
    )


def _inputs_of(function: Callable[..., Any]) -> list[Input]:
    hints = typing.get_type_hints(function, include_extras=True)
    inputs = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            continue
        hint, sql = hints.get(name, Any), ""
        if typing.get_origin(hint) is typing.Annotated:
            hint, sql = typing.get_args(hint)[:2]
        is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
        options = typing.get_args(hint) if is_union else (hint,)
        kinds: dict[Any, Any] = {File: "file", list[File]: "files", Cycles: "cycles"}
        kind: Any = next((kinds[option] for option in options if option in kinds), "role")
        inputs.append(Input(name, kind, type(None) in options, sql))
    return inputs


def _file_ids(inputs: Iterable[Any]) -> tuple[str, ...]:
    items = [one for item in inputs for one in (item if isinstance(item, list) else [item])]
    lab = (i for item in items if isinstance(item, Cycles) for i in item.rows.aux["file_id"])
    return tuple(dict.fromkeys((*(one.file_id for one in items if isinstance(one, File)), *lab)))


def _noting_history(blocks: Iterable[Spectra], seen: list[tuple[Stamp, ...]]) -> Iterable[Spectra]:
    for block in blocks:
        if block.history not in seen:
            seen.append(block.history)
        yield block
