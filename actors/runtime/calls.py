"""An operator's calls to its actors. Arguments and results are canonical bytes, typed by annotation."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, get_type_hints

from chain.codec import decode, encode
from chain.errors import Invalid, Reason


@cache
def _read_types(function: Callable[..., Any]) -> tuple[list[Any], Any]:
    """The first parameter is the role or the store that the actor supplies."""
    hints = get_type_hints(function)
    names = function.__code__.co_varnames[1 : function.__code__.co_argcount]
    return [hints[name] for name in names], hints["return"]


def pack_arguments(arguments: Sequence[object]) -> list[bytes]:
    return [encode(argument) for argument in arguments]


def answer(function: Callable[..., Any], subject: object, arguments: Sequence[bytes]) -> tuple[str, bytes]:
    kinds = _read_types(function)[0]
    try:
        return "", encode(function(subject, *map(decode, kinds, arguments)))
    except Invalid as error:
        return error.reason.name, error.detail.encode()


def read_answer(function: Callable[..., Any], answered: tuple[str, bytes]) -> Any:
    reason, data = answered
    if reason:
        raise Invalid(Reason[reason], data.decode())
    return decode(_read_types(function)[1], data)
