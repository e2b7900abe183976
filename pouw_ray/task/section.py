"""Check a mapping of a task against typed fields, and say in the user's terms what is wrong."""

import reprlib
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import inspect

from pouw_ray.data.cells import fold
from pouw_ray.errors import InputError

S = TypeVar("S", bound=msgspec.Struct)


class Section:
    """One mapping in a task file, such as the keys under `stop`. A key whose value is null is left out."""

    def __init__(self, value: object, heading: str) -> None:
        if not isinstance(value, Mapping | None):
            raise InputError(f"{heading} is {_show(value)}; give keys and values, as in {{key: value}}")
        self.heading = heading
        self.values: dict[Any, Any] = dict(value or {})

    def build(self, kind: type[S], other_keys: Collection[str] = ()) -> S:
        """An instance of `kind`, whose fields are the keys. The caller deals with `other_keys`."""
        fields = {field.name: field for field in msgspec.structs.fields(kind)}
        for key in self.values:
            choose(key, [*fields, *other_keys], "key", self.heading)
        arguments = {}
        for name, field in fields.items():
            if self.values.get(name) is not None:
                arguments[name] = convert(self.values[name], field.type, f"{self.heading}: {name}")
            elif field.required:
                raise InputError(f"{self.heading}: {name} is missing; give {_describe(field.type)}")
        return kind(**arguments)


def build_typed(value: object, registry: Mapping[str, type[S]], heading: str) -> S:
    """Build one of the registry's kinds from `{type: name, ...}`, or from the name alone."""
    section = Section({"type": value} if isinstance(value, str) else value, heading)
    if section.values.get("type") is None:
        raise InputError(f"{heading}: type is missing; give one of {', '.join(registry)}")
    return section.build(registry[choose(section.values["type"], registry, "type", heading)], ["type"])


def choose(name: object, choices: Collection[str], what: str, heading: str) -> str:
    if isinstance(name, str) and name in choices:
        return name
    close = get_close_matches(fold(name), choices, n=1) if isinstance(name, str) else []
    advice = f"choose from {', '.join(choices)}" if choices else "remove it"
    advice = f"did you mean {close[0]}?" if close else advice
    raise InputError(f"{heading}: unknown {what} {_show(name)}; {advice}")


def convert(value: object, kind: Any, name: str) -> Any:
    """Check a value against a type, or raise an InputError that says what to give instead.

    It also turns whole numbers into floats where floats are due, which the canonical codec needs.
    """
    plain = value.item() if isinstance(value, np.generic) else value
    try:
        return msgspec.convert(plain, kind)
    except (msgspec.ValidationError, UnicodeEncodeError):
        raise InputError(f"{name} is {_show(plain)}; {_advise(plain, kind)}") from None


def _advise(value: object, kind: Any) -> str:
    """Name the value that was meant, if only quotes, case or a point stand in its way."""
    try:
        meant = msgspec.convert(fold(value) if isinstance(value, str) else value, kind, strict=False)
    except (msgspec.ValidationError, UnicodeEncodeError):
        meant = None
    if not isinstance(meant, int | float | str) or not str(meant).isprintable():
        return f"give {_describe(kind)}"
    is_quoted_number = isinstance(value, str) and not isinstance(meant, str)
    return f"did you mean {meant!s:.40}{', without quotes' if is_quoted_number else ''}?"


def _describe(kind: Any) -> str:
    return _describe_type(inspect.type_info(kind))


def _describe_type(info: inspect.Type) -> str:
    match info:
        case inspect.UnionType(types=types):
            return " or ".join(
                _describe_type(each) for each in types if not isinstance(each, inspect.NoneType)
            )
        case inspect.LiteralType(values=values):
            return f"one of {', '.join(map(str, values))}" if len(values) > 1 else str(values[0])
        case inspect.IntType():
            return f"a whole number {_describe_range(info)}".rstrip()
        case inspect.FloatType():
            return f"a number {_describe_range(info)}".rstrip()
        case inspect.StrType(max_length=int(length)):
            return f"text of at most {length} characters"
        case inspect.CollectionType(item_type=inspect.LiteralType() as item):
            return f"a list that is not empty, each entry {_describe_type(item)}"
        case inspect.CollectionType():
            return "a list that is not empty"
    return f"a value of type {type(info).__name__.removesuffix('Type').lower()}"


def _describe_range(info: inspect.IntType | inspect.FloatType) -> str:
    bounds = {"above": info.gt, "of at least": info.ge, "below": info.lt, "at most": info.le}
    style = "d" if isinstance(info, inspect.IntType) else "g"
    return " and ".join(f"{words} {bound:{style}}" for words, bound in bounds.items() if bound is not None)


def _show(value: object) -> str:
    """Short and on one line, even for a structure that aliases make enormous."""
    short = reprlib.Repr()
    short.maxlevel, short.maxstring = 2, 40
    return " ".join(short.repr(value).split())
