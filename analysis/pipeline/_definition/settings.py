"""A step's settings: read from its signature, checked against their types, and made canonical."""

import dataclasses
import inspect
import math
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from edges_archive.analysis._basics import plain_by_name
from edges_archive.analysis.pipeline._definition.checks import warn
from edges_archive.store._support import suggest

REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Setting:
    """A keyword-only parameter of a step."""

    name: str
    type: Any
    default: Any


class Settings(dict[str, Any]):
    """All the settings of one use of a step, by name, checked and with defaults filled in."""


def settings_of(function: Callable[..., Any]) -> dict[str, Setting]:
    """Return a function's keyword-only parameters."""
    hints = typing.get_type_hints(function)
    return {
        name: Setting(name, hints.get(name, Any), parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }


def check(declared: Mapping[str, Setting], given: Mapping[str, object]) -> Settings:
    """Return every setting as its declared type, with defaults filled in."""
    for key in given:
        if key not in declared:
            raise ValueError(f"no setting {key!r}; {suggest(key, declared)}")
    checked = Settings()
    for name, setting in declared.items():
        value = given.get(name, setting.default)
        if value is REQUIRED:
            raise ValueError(f"the setting {name!r} has no default, and must be given")
        value = _cleaned(name, setting.type, canonical(plain_by_name(name, value)))
        try:
            checked[name] = msgspec.convert(value, setting.type)
        except msgspec.ValidationError as error:
            raise ValueError(f"{name} = {value!r} is wrong: {_cause(error, setting)}") from None
    return checked


def warn_of_unused(
    declared: Mapping[str, Setting], settings: Settings, reasons: Mapping[str, str]
) -> None:
    """Warn of each setting that was changed from its default, but cannot take effect.

    ``reasons`` gives the condition under which each unused setting is unused. A setting that is
    a record, such as a linear model, lists its own in a method ``unused_fields``.
    """
    for name, value in settings.items():
        default = declared[name].default
        if name not in reasons:
            _warn_of_unused_fields(name, value, default)
        elif default is REQUIRED or canonical(value) != canonical(default):
            warn(f"{name} has no effect {reasons[name]}; leave it out")


def _warn_of_unused_fields(path: str, value: object, default: object) -> None:
    if isinstance(value, list | tuple):
        for item in value:
            _warn_of_unused_fields(path, item, None)
        return
    if not dataclasses.is_dataclass(value):
        return
    reasons = value.unused_fields() if hasattr(value, "unused_fields") else {}
    for field in dataclasses.fields(value):
        inner = getattr(value, field.name)
        # Changing one key of a table keeps the others, which the user then never gave.
        inherited = getattr(default, field.name, field.default)
        if field.name not in reasons:
            _warn_of_unused_fields(f"{path}.{field.name}", inner, inherited)
        elif inner not in (field.default, inherited):
            warn(f"{path}.{field.name} has no effect {reasons[field.name]}; leave it out")


def canonical(value: Any) -> Any:
    """Return a setting as plain lists, dicts, numbers and text."""
    try:
        return _lists(msgspec.to_builtins(value, str_keys=True))
    except TypeError:
        raise ValueError(f"{value!r} cannot be a setting: TOML cannot spell it") from None


def _lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _lists(item) for key, item in value.items()}
    return [_lists(item) for item in value] if isinstance(value, list | tuple) else value


def for_toml(value: Any) -> Any:
    """Return a canonical setting as TOML can spell it, which is without null."""
    if isinstance(value, dict):
        return {key: for_toml(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_toml(item) for item in value]
    return "none" if value is None else value


def _cleaned(name: str, kind: Any, value: Any) -> Any:
    """Read "none"; refuse NaN, and the unknown keys that msgspec would silently drop."""
    if isinstance(value, float) and math.isnan(value):
        raise ValueError(f"{name} must be a number, not nan")
    if value == "none" and type(None) in typing.get_args(kind):
        return None
    if isinstance(value, list):
        return [_cleaned(name, _dataclass_in(kind), item) for item in value]
    if isinstance(value, dict) and (record := _dataclass_in(kind)):
        hints = typing.get_type_hints(record)
        known = [field.name for field in dataclasses.fields(record)]
        for key in value.keys() - set(known):
            raise ValueError(f"{name} has no key {key!r}; {suggest(key, known)}")
        return {key: _cleaned(f"{name}.{key}", hints[key], item) for key, item in value.items()}
    if isinstance(value, dict) and typing.get_origin(kind) is dict:
        inner = typing.get_args(kind)[1]
        return {key: _cleaned(f"{name}.{key}", inner, item) for key, item in value.items()}
    return value


def _dataclass_in(kind: Any) -> Any:
    if dataclasses.is_dataclass(kind):
        return kind
    if typing.get_origin(kind) in (dict, Mapping):
        return None
    return next(filter(None, map(_dataclass_in, typing.get_args(kind))), None)


def _cause(error: Exception, setting: Setting) -> str:
    options = (setting.type, *typing.get_args(setting.type))
    for kind in (kind for kind in options if typing.get_origin(kind) is typing.Literal):
        if kind is setting.type or ("enum value" in str(error) and " - at " not in str(error)):
            other = "" if kind is setting.type else ", or a value of another form"
            return "choose from " + ", ".join(map(repr, typing.get_args(kind))) + other
    text = str(error).replace("`", "").replace("$", setting.name)
    return text[:1].lower() + text[1:]
