"""The messages of one conversation, in the spelling of OpenAI and transformers, or of ShareGPT."""

import json
import re
from typing import Any

from pouw_ray.data.cells import fold, list_names, quoted
from pouw_ray.data.raw.kinds import Turn
from pouw_ray.errors import InputError

_SPELLINGS = {
    "system": ("developer",),
    "user": ("human", "prompter"),
    "assistant": ("gpt", "bot", "model", "ai"),
    "tool": ("function", "observation"),
}
_ROLES = {name: role for role, others in _SPELLINGS.items() for name in (role, *others)}
_LIST_OF_RECORDS = re.compile(r'\s*\[\s*\{\s*"')
_ADVICE = 'give a list of messages, such as [{"role": "user", "content": "..."}, ...]'


def holds_messages(cell: str) -> bool:
    return _LIST_OF_RECORDS.match(cell) is not None and ('"role"' in cell or '"from"' in cell)


def read_turns(cell: str, place: str) -> tuple[Turn, ...]:
    try:
        messages = json.loads(cell)
    except (ValueError, RecursionError):
        messages = None
    if not isinstance(messages, list):
        raise InputError(f"{place}: there are no messages; {_ADVICE}")
    return tuple(_read_turn(each, f"{place}, message {number}") for number, each in enumerate(messages, 1))


def _read_turn(message: Any, place: str) -> Turn:
    fields = message if isinstance(message, dict) else {}
    role, content = fields.get("role", fields.get("from")), fields.get("content", fields.get("value"))
    if fields.get("tool_calls") or fields.get("function_call"):
        raise InputError(f"{place}: calls of tools cannot be learnt; write the call as the message's content")
    if isinstance(content, list) and all(
        isinstance(p, dict) and isinstance(p.get("text"), str) for p in content
    ):
        content = "".join(part["text"] for part in content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise InputError(
            f"{place} lacks {'text as its content' if isinstance(role, str) else 'a role'}; {_ADVICE}"
        )
    # An answer under a misspelled role would silently not be learnt.
    if fold(role) not in _ROLES:
        raise InputError(f"{place}: the role {quoted(role)} is unknown; use {list_names(list(_SPELLINGS))}")
    role = _ROLES[fold(role)]
    # A weight of 0 is OpenAI's mark for an answer that is only context.
    return Turn(role, content, role == "assistant" and bool(content.strip()) and fields.get("weight") != 0)
