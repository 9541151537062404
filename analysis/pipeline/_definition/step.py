"""What a step is: a plain function whose signature declares its inputs and settings."""

import dataclasses
import functools
import inspect
import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, overload

import numpy as np

from edges_archive.analysis import Facts, Spectra, Stamp
from edges_archive.analysis._basics import Band, Bools, Floats, band_edges
from edges_archive.analysis.pipeline._definition import built_in, calls
from edges_archive.analysis.pipeline._definition.checks import (
    Needs,
    check_needs,
    collecting_warnings,
    warn,
)
from edges_archive.analysis.pipeline._definition.inputs import (
    Input,
    TracedTables,
    file_ids_in,
    inputs_of,
)
from edges_archive.analysis.pipeline._definition.output import Gives, Output, as_output, given_by
from edges_archive.analysis.pipeline._definition.plugin_files import plugin_error
from edges_archive.analysis.pipeline._definition.plugin_version import step_hash
from edges_archive.analysis.pipeline._definition.settings import (
    Settings,
    canonical,
    check_units,
    checked_settings,
    settings_of,
    warn_of_unused,
)
from edges_archive.analysis.pipeline._definition.toml_tables import StepTable
from edges_archive.store._support import ArchiveError, RecipeError, suggest

Reads = Literal["all", "none"] | Callable[[Settings], Band | None]

REGISTRY: dict[str, "Step"] = {}
ENTRY_POINTS = "edges_archive.steps"

_log = logging.getLogger("edges_archive")


class Step:
    """A function that recipes can name. Calling it on ``Spectra`` records it in their history.

    Make one with the decorator ``step``, whose docstring explains the options.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None = None,
        version: str | Callable[..., str] = "1",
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
        gives: Gives | None = None,
        added: Iterable[str] = (),
        earlier: Mapping[str, Callable[..., Any]] | None = None,
        looks_ahead: Callable[[list[StepTable]], Mapping[str, object]] | None = None,
        adds_steps: Callable[..., Mapping[str, Mapping[str, object]]] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.name = name or function.__name__
        self.provides = provides
        self.judge = judge
        self.reads = reads
        self.elementwise = elementwise
        self.across_nights = across_nights
        self.check = check
        self.unused = unused
        self.needs = needs
        self.changes = changes
        self.corrects = corrects
        self.gives = gives or given_by(function)
        if judge:
            self.gives = "flags"
        self.added = tuple(added)
        self.earlier = dict(earlier or {})
        self.looks_ahead = looks_ahead
        self.adds_steps = adds_steps
        self.is_plugin = not (function.__module__ or "").startswith("edges_archive.")
        self._declared_version = version
        self._pinned_version: str | None = None

        self.inputs = inputs_of(function)
        first = [spec.name for spec in self.inputs[:1]]
        self.reduces = first == ["chunks"]
        self.takes_spectra = self.reduces or first == ["spectra"]
        self.own_settings = settings_of(function)
        self.verdict_settings = settings_of(judge) if judge else {}
        self.settings = self.own_settings | self.verdict_settings
        self.judge_sees_rows = judge is not None and _positional_count(judge) > 1

    def __repr__(self) -> str:
        return f"<Step {self.name}, version {self.version}>"

    def __get__(self, instance: object, owner: type | None = None) -> "Step":
        # With this method, help() takes a step for a function, and shows its signature.
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A plug-in travels to workers whole, since they may not be able to import it.
        if self.is_plugin:
            return super().__reduce_ex__(protocol)
        return _built_in_at, (self.name, self._pinned_version)

    @property
    def __signature__(self) -> inspect.Signature:
        """The function's signature, with a filter's thresholds, and what a call may leave out."""
        parameters = list(inspect.signature(self.function).parameters.values())
        for position in reversed(range(len(self.inputs))):
            if not self.inputs[position].optional:
                break
            parameters[position] = parameters[position].replace(default=None)
        if self.judge:
            of_judge = inspect.signature(self.judge).parameters
            parameters += [
                of_judge[key] for key in self.verdict_settings if key not in self.own_settings
            ]
        return inspect.Signature(parameters)

    @property
    def other_inputs(self) -> list[Input]:
        """The inputs that a recipe must find: all but the spectra."""
        if self.takes_spectra:
            return self.inputs[1:]
        return self.inputs

    @property
    def version(self) -> str:
        """The version in a plan, or else that of the step with its default settings."""
        if self._pinned_version is not None:
            return self._pinned_version
        defaults = Settings({name: setting.default for name, setting in self.settings.items()})
        return self._version_for(defaults, Facts())

    def pinned(self, settings: Settings, facts: Facts) -> "Step":
        """Return a copy that keeps the version that it has at this moment, for this use."""
        return self.at_version(self._version_for(settings, facts))

    def at_version(self, version: str) -> "Step":
        """Return a copy with a fixed version, and with that version's function if it is kept."""
        pinned = object.__new__(Step)
        pinned.__dict__.update(self.__dict__)
        pinned._pinned_version = version
        if version in self.earlier:
            pinned.function = self.earlier[version]
        return pinned

    def _version_for(self, settings: Settings, facts: Facts) -> str:
        declared = self._declared_version
        if not callable(declared):
            version = str(declared)
        elif _positional_count(declared) > 1:
            version = declared(settings, facts)
        else:
            version = declared(settings)
        if not self.is_plugin:
            return version
        # Worked out at each use, since a notebook may have changed what the function reads.
        options = {
            "reads": self.reads,
            "elementwise": self.elementwise,
            "changes": self.changes,
            "corrects": self.corrects,
        }
        return f"{version}+{step_hash(self.function, self.judge, options, settings)}"

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        """Apply the step. The result is ``Spectra`` if it makes or flags any, or else tables."""
        try:
            with collecting_warnings() as warnings:
                result = self._call_in_notebook(inputs, keywords)
        except ArchiveError:
            raise
        except ValueError as error:
            raise RecipeError(f"step {self.name}: {error}") from error
        for warning in warnings:
            _log.warning("step %s: %s", self.name, warning)
        return result

    def _call_in_notebook(
        self, positional: tuple[object, ...], keywords: dict[str, object]
    ) -> Spectra | TracedTables:
        inputs = calls.inputs_in_order(self.inputs, positional, keywords)
        names = [spec.name for spec in self.inputs]
        settings = self.checked({key: keywords[key] for key in keywords if key not in names})
        file_ids = file_ids_in(inputs)
        histories = [one.history for one in inputs if isinstance(one, Spectra | TracedTables)]
        facts = Facts()
        if self.takes_spectra and isinstance(inputs[0], Spectra):
            facts = inputs[0].facts
            if self.reduces:
                inputs[0] = [inputs[0]]
        if self.reduces:
            inputs[0] = calls.noting_histories(inputs[0], histories)
        output = self.apply(self.name, inputs, settings)
        for warning in output.warnings:
            warn(warning)
        version = self._version_for(settings, facts)
        stamp = Stamp(self.name, version, self.recorded(settings), file_ids)
        return calls.with_history(output, histories, stamp)

    def checked(self, given: Mapping[str, object], set_singly: Collection[str] = ()) -> Settings:
        """Return all settings in their declared types, refusing those that make no sense."""
        settings = checked_settings(self.settings, given)
        if not self.is_plugin:
            for name, value in settings.items():
                check_units(name, canonical(value))
        if self.check:
            self.check(settings)
        reasons: Mapping[str, str] = {}
        if self.unused:
            reasons = self.unused(settings)
        warn_of_unused(self.settings, settings, reasons, set_singly)
        return settings

    def recorded(self, settings: Mapping[str, object]) -> dict[str, object]:
        """Return settings as ids and the journal hold them: an added one only if it is changed."""
        return {
            name: canonical(value)
            for name, value in settings.items()
            if name not in self.added or not self.settings[name].is_default(value)
        }

    def facts_after(self, facts: Facts, settings: Settings) -> Facts:
        """Return what spectra are after this step, refusing those that it cannot take."""
        if self.needs:
            check_needs(self.needs, facts)
        if self.corrects:
            facts = facts.corrected(self.corrects)
            if not facts.corrections_known:
                warn(
                    "the spectra come from another program, which may have corrected them for "
                    f"{self.corrects} already; if it did, skip this step"
                )
        if self.changes:
            facts = self.changes(facts, settings)
        return facts

    def band(self, settings: Settings) -> Band | Literal["all", "none"]:
        """Return the channels that the step looks at."""
        band = self.reads(settings) if callable(self.reads) else self.reads
        if band is None:
            return "all"
        if isinstance(band, str) and band in ("all", "none"):
            return band
        if isinstance(band, str) or not hasattr(band, "__len__") or len(band) != 2:
            raise ValueError(f"reads must give 'all', 'none' or two frequencies, not {band!r}")
        if hasattr(band[0], "to_value") or isinstance(band, np.ndarray):
            return band_edges(band)
        return band

    def apply(self, name: str, inputs: Iterable[Any], settings: Settings) -> Output:
        """Call the function. Its spectra get their new facts, and its flags under ``name``."""
        inputs = list(inputs)
        before = after = Facts()
        with collecting_warnings() as warnings:
            if self.reduces:
                before, inputs[0] = calls.facts_of_first(inputs[0])
            elif self.takes_spectra:
                before = inputs[0].facts
            if self.takes_spectra:
                after = self.facts_after(before, settings)
            if self.judge:
                output = self._filter(name, inputs, settings)
            else:
                output = self._transform(name, inputs, settings)
        spectra = output.spectra
        if spectra is not None:
            spectra = calls.with_facts(spectra, before, after)
        return dataclasses.replace(output, spectra=spectra, warnings=[*warnings, *output.warnings])

    def _filter(self, name: str, inputs: list[Any], settings: Settings) -> Output:
        spectra = inputs[0]
        statistic, flagged = self.verdict(self.measure(inputs, settings), spectra, settings)
        aux = {**spectra.aux, f"{name}_statistic": statistic}
        return Output(spectra.with_flags(name, flagged[:, None]).replace(aux=aux))

    def _transform(self, name: str, inputs: list[Any], settings: Settings) -> Output:
        output = as_output(self._call(inputs, settings))
        if output.flags is None:
            return output
        spectra = output.spectra
        if spectra is None:
            spectra = inputs[0]
        try:
            flags = np.broadcast_to(output.flags, spectra.data.shape)
        except ValueError:
            raise ValueError(
                f"its flags have shape {np.shape(output.flags)}, which does not fit the "
                f"spectra's {spectra.data.shape}"
            ) from None
        return dataclasses.replace(output, spectra=spectra.with_flags(name, flags), flags=flags)

    def measure(self, inputs: list[Any], settings: Settings) -> Floats:
        """Return a filter's value for each row."""
        self.facts_after(inputs[0].facts, settings)
        values = np.asarray(self._call(inputs, settings), float)
        if values.shape != (len(inputs[0]),):
            raise ValueError(f"a filter must return a value per row, not shape {values.shape}")
        return values

    def verdict(self, measure: Floats, rows: Spectra, settings: Settings) -> tuple[Floats, Bools]:
        """Return a filter's statistic for each row, and which rows it rejects."""
        assert self.judge
        own = {key: settings[key] for key in self.verdict_settings}
        with np.errstate(invalid="ignore"):
            if self.judge_sees_rows:
                result = self.judge(measure, rows, **own)
            else:
                result = self.judge(measure, **own)
        if isinstance(result, tuple):
            statistic, flagged = result
        else:
            statistic, flagged = measure, result
        statistic = np.asarray(statistic, float)
        # A row that could not be measured is not known to be clean.
        return statistic, np.asarray(flagged, bool) | np.isnan(statistic)

    def _call(self, inputs: list[Any], settings: Settings) -> object:
        absent = [None for spec in self.inputs[len(inputs) :] if spec.optional]
        return self.function(*inputs, *absent, **{key: settings[key] for key in self.own_settings})


@overload
def step(function: Callable[..., Any], /) -> Step: ...
@overload
def step(**options: Any) -> Callable[[Callable[..., Any]], Step]: ...
def step(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Make a function a step that recipes can name, and that stamps the history of spectra.

    Its positional parameters are inputs, and its keyword-only ones are settings.

    Parameters
    ----------
    function : callable, optional
        The function. Leave it out to give options, as in ``@step(elementwise=True)``.
    **options
        Any of these:

        - ``name``, ``version``: by default the function's name, and "1".
        - ``judge``: makes a filter. It takes the function's value for each row, and returns
          which rows to reject.
        - ``reads``: "none", or a function from the settings to the band that is needed, in MHz.
        - ``elementwise``: each value depends only on its own cycle and channel.
        - ``across_nights``: the step takes all nights at once.
        - ``provides``: the role that its tables play for later steps.
        - ``needs``: a `Needs`, which says what spectra it takes.
        - ``changes``: a function from the `Facts` and settings to the facts after the step.
        - ``corrects``: the name of a correction, which is then refused a second time.
        - ``check``: raises ValueError for settings that make no sense.
        - ``unused``: a function from the settings to those that have no effect, each with why.
        - ``gives``: "spectra", "flags" or "tables", if the return annotation does not say.
        - ``added``: settings that are newer than the version, and at their default change no id.
        - ``earlier``: the functions of older versions, with which old runs are reproduced.
        - ``looks_ahead``: works out settings from the tables of the later steps.
        - ``adds_steps``: returns the recipe's tables with the steps that this one implies.

    Returns
    -------
    callable
        The step, which can be called like the function.

    Raises
    ------
    RecipeError
        If a built-in step has the name.

    Examples
    --------
    >>> from edges_archive import Spectra, step
    >>> @step(elementwise=True)
    ... def warmer(spectra, *, offset_k: float = 1.0):
    ...     return spectra.replace(data=spectra.data + offset_k)
    >>> warmer(Spectra([70, 80], [300, 200]), offset_k=2).data
    array([[302., 202.]])
    """

    def register(function: Callable[..., Any]) -> Step:
        made = Step(function, **options)
        if made.is_plugin and made.name in built_in.NAMES:
            raise RecipeError(f"{made.name!r} is a built-in step; give yours another name")
        REGISTRY[made.name] = made
        return made

    if function is None:
        return register
    return register(function)


def known_step(name: str) -> Step | None:
    """Return a built-in step or a plug-in that is already loaded, or None."""
    if name in built_in.NAMES:
        return built_in.load(name)
    return REGISTRY.get(name)


def find_step(name: str) -> Step:
    """Return a built-in step, one made with ``step``, or one that an installed package offers."""
    if known := known_step(name):
        return known
    from importlib.metadata import entry_points

    offered = entry_points(group=ENTRY_POINTS)
    if name not in offered.names:
        nearest = suggest(name, step_names())
        raise RecipeError(f"no step function {name!r} (your own need --plugin FILE.py); {nearest}")
    try:
        found = offered[name].load()
        if not isinstance(found, Step):
            found = Step(found, name=name)
    except Exception as error:
        raise RecipeError(
            f"the plug-in step {name!r} cannot be loaded: {plugin_error(error)}"
        ) from error
    return REGISTRY.setdefault(name, found)


def step_names() -> list[str]:
    """Return the name of every step: built in, loaded as a plug-in, or offered by a package."""
    from importlib.metadata import entry_points

    return sorted({*built_in.NAMES, *REGISTRY, *entry_points(group=ENTRY_POINTS).names})


def _built_in_at(name: str, version: str | None) -> Step:
    found = find_step(name)
    if version is None:
        return found
    return found.at_version(version)


def _positional_count(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(parameter.kind is not parameter.KEYWORD_ONLY for parameter in parameters)
