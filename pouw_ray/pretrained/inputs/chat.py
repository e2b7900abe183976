"""Write a conversation as the model's chat template says, and find the assistant's answers in it."""

from collections.abc import Sequence
from typing import Any

from jinja2 import TemplateError

from pouw_ray.data.cells import printable
from pouw_ray.data.raw import Turn
from pouw_ray.errors import InputError
from pouw_ray.pretrained.inputs.tokens import TokenRow, tokenize

PLAIN_TEMPLATE_NOTE = (
    "the model has no chat template, so turns are written as 'User: ...' and 'Assistant: ...'"
)
_PLAIN_TEMPLATE = (
    "{% for message in messages %}{{ message.role | capitalize }}: {{ message.content | trim }}"
    "{% if message.role == 'assistant' %}{{ eos_token }}{% endif %}{{ '\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)
# Some templates write today's date into every chat. An audit on another day must get the same tokens.
_DATE = {"%Y": "2025", "%y": "25", "%m": "01", "%B": "January", "%b": "Jan", "%d": "01", "%-d": "1"}
_DATE_FILTERS = "".join(f" | replace('{code}', '{value}')" for code, value in _DATE.items())
_FIXED_DATE = "{% macro strftime_now(format) %}{{ format" + _DATE_FILTERS + " }}{% endmacro %}"


def make_plain_template(tokenizer: Any) -> str:
    return ("{{ bos_token }}" if list_opening_ids(tokenizer) else "") + _PLAIN_TEMPLATE


def list_opening_ids(tokenizer: Any) -> list[int]:
    """The token that the tokenizer puts before every text, as Llama's does, or none."""
    first = tokenize(tokenizer, ["a"], add_special_tokens=True)[0][:1]
    return first if first == [tokenizer.bos_token_id] else []


def count_shared(first: Sequence[object], second: Sequence[object]) -> int:
    """The length of the start that two sequences have in common."""
    differences = (at for at, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return next(differences, min(len(first), len(second)))


class ChatWriter:
    """Turns conversations into tokens. Without `template`, it uses the tokenizer's own."""

    def __init__(self, tokenizer: Any, template: str | None) -> None:
        self._tokenizer, self._template = tokenizer, template
        added = [token.content for token in tokenizer.added_tokens_decoder.values() if token.special]
        self._closers = sorted({*added, tokenizer.eos_token} - {None}, key=len, reverse=True)

    def ask(self, turns: Sequence[Turn], place: str) -> list[int]:
        """The tokens up to where the assistant's next answer begins."""
        return self._tokenize([self._write(turns, place, is_open=True)])[0]

    def mark_answers(self, turns: Sequence[Turn], place: str) -> TokenRow:
        """The whole chat is tokenised at once, as it will be in use.

        A token that merges the template's last characters with an answer's first is part of the answer.
        """
        turns = turns[: max(at for at, turn in enumerate(turns) if turn.is_answer) + 1]
        text = self._write(turns, place)
        spans = [
            self._find_answer(text, turns, at, place) for at in range(1, len(turns)) if turns[at].is_answer
        ]
        text = text[: spans[-1][1]]
        # A model that never learns the token that ends an answer never stops.
        if not text.endswith(tuple(self._closers)):
            text += self._tokenizer.eos_token
            spans[-1] = spans[-1][0], len(text)
        ids, *heads = self._tokenize([text, *(text[:edge] for span in spans for edge in span)])
        marks = [0] * len(ids)
        for before, through in zip(heads[::2], heads[1::2], strict=True):
            start, end = count_shared(before, ids), min(len(through), len(ids))
            marks[start:end] = [1] * (end - start)
        return TokenRow(ids, marks)

    def _find_answer(self, text: str, turns: Sequence[Turn], at: int, place: str) -> tuple[int, int]:
        """Where an answer stands in the text, with the token that closes it.

        It begins where the text would first differ if the answer were another. That holds also for templates
        that write the last turn differently from the others.
        """
        answer = turns[at].content.strip()
        other = turns[at]._replace(content="b" if answer.startswith("a") else "a")
        border = count_shared(text, self._write([*turns[:at], other, *turns[at + 1 :]], place))
        start = text.find(answer, border)
        if start < 0:
            # Templates for reasoning models drop the thoughts from all answers but the last.
            answer = answer.rpartition("</think>")[2].strip()
            start = text.find(answer, border)
        if start < 0:
            raise InputError(
                f"{place}: the model's chat template changes message {at + 1}; choose another model"
            )
        end = start + len(answer)
        rest = text[end:].lstrip()
        closer = next((token for token in self._closers if rest.startswith(token)), None)
        return border, end if closer is None else len(text) - len(rest) + len(closer)

    def _write(self, turns: Sequence[Turn], place: str, is_open: bool = False) -> str:
        try:
            template = self._tokenizer.get_chat_template(self._template)
            text: str = self._tokenizer.apply_chat_template(
                [{"role": turn.role, "content": turn.content} for turn in turns],
                chat_template=_FIXED_DATE + template if "strftime_now" in template else template,
                tokenize=False,
                add_generation_prompt=is_open,
            )
        except (TemplateError, ValueError, IndexError) as error:
            reason = printable(str(error)[:200])
            raise InputError(
                f"{place}: the model's chat template refuses this chat ({reason}); mend it"
            ) from None
        return text

    def _tokenize(self, texts: Sequence[str]) -> list[list[int]]:
        return tokenize(self._tokenizer, texts, add_special_tokens=False)
