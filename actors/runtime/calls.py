"""Encoding an operator's calls to a role, such as a client's order to submit a task.

Arguments and results travel as canonical bytes, and the called function's annotations say how to decode them.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, get_type_hints

from chain.codec import decode, encode
from chain.errors import Invalid, Reason


@cache
def _read_types(function: Callable[..., Any]) -> tuple[list[Any], Any]:
    """The types of a function's arguments and result, less the first argument, which the actor supplies."""
    hints = get_type_hints(function)
    names = function.__code__.co_varnames[1 : function.__code__.co_argcount]
    return [hints[name] for name in names], hints["return"]


def pack_arguments(arguments: Sequence[object]) -> list[bytes]:
    return [encode(argument) for argument in arguments]


def answer(function: Callable[..., Any], subject: object, arguments: Sequence[bytes]) -> tuple[str, bytes]:
    """Run a call on the actor's side. It gives ("", result), or (reason, detail) if a rule refused."""
    kinds = _read_types(function)[0]
    try:
        return "", encode(function(subject, *map(decode, kinds, arguments)))
    except Invalid as error:
        return error.reason.name, error.detail.encode()


def read_answer(function: Callable[..., Any], answered: tuple[str, bytes]) -> Any:
    """Undo `answer` on the caller's side: return the result, or raise the refusal."""
    reason, data = answered
    if reason:
        raise Invalid(Reason[reason], data.decode())
    return decode(_read_types(function)[1], data)
