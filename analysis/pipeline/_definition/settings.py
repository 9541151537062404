"""A step's settings: read from its signature, checked against their types, and made canonical."""

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from edges_archive.analysis._basics import HIGHEST_MHZ, plain_by_name
from edges_archive.analysis.pipeline._definition.checks import warn
from edges_archive.analysis.pipeline._definition.toml_tables import as_list
from edges_archive.store._support import suggest

REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Setting:
    """A keyword-only parameter of a step."""

    name: str
    type: Any
    default: Any

    def is_default(self, value: object) -> bool:
        """Say whether a value is the one that the setting has when it is not given."""
        if self.default is REQUIRED:
            return False
        return value == self.default or canonical(value) == canonical(self.default)


class Settings(dict[str, Any]):
    """All the settings of one use of a step, by name, checked and with defaults filled in.

    A step's ``check``, ``reads``, ``changes`` and ``unused`` are given one. It is a dict.

    Parameters
    ----------
    values : mapping, optional
        The settings to start with.
    """

    def __init__(self, values: Mapping[str, object] | None = None) -> None:
        super().__init__(values or {})


def settings_of(function: Callable[..., Any]) -> dict[str, Setting]:
    """Return a function's keyword-only parameters."""
    hints = typing.get_type_hints(function)
    return {
        name: Setting(name, hints.get(name, Any), parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }


def checked_settings(declared: Mapping[str, Setting], given: Mapping[str, object]) -> Settings:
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


def _cleaned(name: str, kind: Any, value: object) -> object:
    """Read "none" as None. Refuse NaN, and the unknown keys that msgspec would silently drop."""
    if isinstance(value, float) and math.isnan(value):
        raise ValueError(f"{name} must be a number, not nan")
    if value == "none" and type(None) in typing.get_args(kind):
        return None
    if not isinstance(value, list | dict):
        return value
    record = _dataclass_in(kind)
    if isinstance(value, list):
        return [_cleaned(name, record, item) for item in value]
    if record:
        hints = _field_types(record)
        known = [field.name for field in dataclasses.fields(record)]
        for key in value:
            if key not in known:
                raise ValueError(f"{name} has no key {key!r}; {suggest(key, known)}")
        return {key: _cleaned(f"{name}.{key}", hints[key], item) for key, item in value.items()}
    for option in (kind, *typing.get_args(kind)):
        if typing.get_origin(option) is dict:
            inner = typing.get_args(option)[1]
            return {key: _cleaned(f"{name}.{key}", inner, item) for key, item in value.items()}
    return value


@functools.lru_cache(maxsize=64)
def _field_types(record: type) -> dict[str, object]:
    return typing.get_type_hints(record)


def _dataclass_in(kind: Any) -> Any:
    """Return the dataclass that a type allows, alone or in a list, or None."""
    if dataclasses.is_dataclass(kind):
        return kind
    if typing.get_origin(kind) in (dict, Mapping):
        return None
    for inner in typing.get_args(kind):
        if found := _dataclass_in(inner):
            return found
    return None


def _cause(error: Exception, setting: Setting) -> str:
    """Say why msgspec refused a value, listing the choices if there are only a few."""
    if typing.get_origin(setting.type) is typing.Literal:
        return f"choose from {_choices(setting.type)}"
    if "enum value" in str(error) and " - at " not in str(error):
        for option in typing.get_args(setting.type):
            if typing.get_origin(option) is typing.Literal:
                return f"choose from {_choices(option)}, or a value of another form"
    text = str(error).replace("`", "").replace("$", setting.name)
    return text[:1].lower() + text[1:]


def _choices(literal: Any) -> str:
    return ", ".join(map(repr, typing.get_args(literal)))


def check_units(name: str, value: object) -> None:
    """Refuse a canonical setting whose size shows that it is in another unit than its name's."""
    if isinstance(value, dict):
        for key, item in value.items():
            check_units(f"{name}.{key}", item)
        return
    values = as_list(value)
    numbers = [item for item in values if isinstance(item, int | float)]
    if len(numbers) < len(values):
        if isinstance(value, list):
            for item in value:
                check_units(name, item)
        return
    too_high = [number for number in numbers if HIGHEST_MHZ < number < math.inf]
    if name.endswith("_mhz") and too_high:
        doubt = f"{name} has {too_high[0]:g}, far outside the data of any antenna; give MHz, not Hz"
        # A range may be left open by a huge upper end.
        if min(numbers) > HIGHEST_MHZ:
            raise ValueError(doubt)
        warn(doubt)


def warn_of_unused(
    declared: Mapping[str, Setting],
    settings: Settings,
    reasons: Mapping[str, str],
    set_singly: Collection[str],
) -> None:
    """Warn of each setting that was changed from its default, but cannot take effect.

    ``reasons`` gives the condition under which each unused setting is unused. A setting that is
    a record, such as a linear model, lists its own in a method ``unused_fields``. ``set_singly``
    has the keys that were changed one at a time, such as "model.beta".
    """
    for name, value in settings.items():
        if name not in reasons:
            _warn_of_unused_fields(name, value, declared[name].default, set_singly)
        elif not declared[name].is_default(value):
            warn(f"{name} has no effect {reasons[name]}; leave it out")


def _warn_of_unused_fields(
    path: str, value: object, default: object, set_singly: Collection[str]
) -> None:
    if isinstance(value, list | tuple):
        for item in value:
            _warn_of_unused_fields(path, item, None, set_singly)
        return
    if not dataclasses.is_dataclass(value):
        return
    reasons = {}
    if hasattr(value, "unused_fields"):
        reasons = value.unused_fields()
    # Changing one key of a table keeps the others, which the user then never gave. But a table
    # that lacks some of the default's keys was written whole.
    is_changed_singly = any(key.startswith(f"{path}.") for key in set_singly)
    lacks_keys = (
        dataclasses.is_dataclass(default) and canonical(default).keys() - canonical(value).keys()
    )
    if lacks_keys and not is_changed_singly:
        default = None
    for field in dataclasses.fields(value):
        key, inner = f"{path}.{field.name}", getattr(value, field.name)
        inherited = getattr(default, field.name, _default_of(field))
        if field.name not in reasons:
            _warn_of_unused_fields(key, inner, inherited, set_singly)
        elif key in set_singly or inner not in (_default_of(field), inherited):
            warn(f"{key} has no effect {reasons[field.name]}; leave it out")


def canonical(value: object) -> Any:
    """Return a setting as plain lists, dicts, numbers and text."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _record_as_table(value)
    if isinstance(value, list | tuple):
        return [canonical(item) for item in value]
    if isinstance(value, dict) and all(type(key) is str for key in value):
        return {key: canonical(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        # A set's order differs from one process to the next.
        return sorted((canonical(item) for item in value), key=repr)
    try:
        plain = msgspec.to_builtins(value, str_keys=True)
    except TypeError:
        raise ValueError(f"{value!r} cannot be a setting: TOML cannot spell it") from None
    if isinstance(plain, dict | list | tuple):
        return canonical(plain)
    return plain


def _record_as_table(record: Any) -> dict[str, object]:
    """Return a dataclass's fields, in the form that stored ids depend on.

    A field that a recipe left to its default is not set on the record, and is left out. So is one
    with ``metadata={"added": True}`` while it has its default.
    """
    table = {}
    for field in dataclasses.fields(record):
        if hasattr(record, "__dict__") and field.name not in vars(record):
            continue
        value = getattr(record, field.name)
        if not field.metadata.get("added") or value != _default_of(field):
            table[field.name] = canonical(value)
    return table


def _default_of(field: dataclasses.Field[Any]) -> object:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return field.default


def for_toml(value: object) -> Any:
    """Return a canonical setting as TOML can spell it, which is without null."""
    if isinstance(value, dict):
        return {key: for_toml(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_toml(item) for item in value]
    if value is None:
        return "none"
    return value
