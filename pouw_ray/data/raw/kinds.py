"""The kinds of raw data, and the record of how one was read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, list_names, quoted
from pouw_ray.data.options import ReadingOptions

Format = Literal["texts", "completions", "chats", "prose", "images"]
Objective = Literal["classification", "regression", "language_model"]


class RawLayout(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """How raw data was read. A column goes by its name, or by its number from 1 if it has none of its own."""

    format: Format
    objective: Objective = "language_model"
    # A text or a pair of them, the parts of a prompt, or the messages of a chat.
    columns: tuple[str, ...] = ()
    # The column of classes, numbers or answers.
    target: str | None = None
    labels: tuple[str, ...] | None = None
    options: ReadingOptions = msgspec.field(default_factory=ReadingOptions)


class Turn(NamedTuple):
    """One message of a chat."""

    role: str
    content: str
    # Whether the model is to learn it.
    is_answer: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class RawData:
    """Examples as their owner gave them, in the order of their source."""

    # What messages call the data.
    source: str
    layout: RawLayout
    # Class numbers or quantities. A language model has none.
    targets: NDArray[Any] | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def contents(self) -> str:
        """What there is, such as "600 images"."""
        raise NotImplementedError

    def show(self, row: int) -> str:
        """One example, as a person would know it."""
        raise NotImplementedError

    @property
    def summary(self) -> str:
        layout = self.layout
        if layout.objective == "language_model":
            answers = " of the answers" if layout.format in ("completions", "chats") else ""
            return f"{self.contents}; a language model{answers}"
        target = f" of {_name_column(layout.target)}" if layout.target else ""
        classes = f" into {len(layout.labels):,} classes" if layout.labels else ""
        return f"{self.contents}; {layout.objective}{target}{classes}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Texts(RawData):
    """Texts, or pairs of texts, not yet turned into tokens."""

    # Each is one text, or a pair.
    texts: Sequence[tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def contents(self) -> str:
        count = count_of(len(self), "text") if len(self.texts[0]) == 1 else f"{len(self):,} pairs of texts"
        return f"{count} in {list_names(self.layout.columns, _name_column)}" if self.layout.columns else count

    def show(self, row: int) -> str:
        return " | ".join(self.texts[row])


@dataclass(frozen=True, eq=False, kw_only=True)
class Completions(RawData):
    """Prompts, each with the answer that a language model is to learn."""

    prompts: Sequence[str]
    answers: Sequence[str]

    def __len__(self) -> int:
        return len(self.prompts)

    @property
    def contents(self) -> str:
        return f"{count_of(len(self), 'prompt')} with answers"

    def show(self, row: int) -> str:
        return self.prompts[row]


@dataclass(frozen=True, eq=False, kw_only=True)
class Chats(RawData):
    """Conversations, whose answers a language model is to learn."""

    chats: Sequence[tuple[Turn, ...]]
    # Where each stands in the source, for messages.
    places: Sequence[str]

    def __len__(self) -> int:
        return len(self.chats)

    @property
    def contents(self) -> str:
        return count_of(len(self), "chat")

    def show(self, row: int) -> str:
        return next((turn.content for turn in reversed(self.chats[row]) if turn.role == "user"), "")


@dataclass(frozen=True, eq=False, kw_only=True)
class Prose(RawData):
    """One long text. It counts as one example until it is cut into blocks of tokens."""

    text: str

    def __len__(self) -> int:
        return 1

    @property
    def contents(self) -> str:
        return f"plain text of {count_of(len(self.text), 'character')}"

    def show(self, row: int) -> str:
        return self.text


@dataclass(frozen=True, eq=False, kw_only=True)
class Images(RawData):
    """Image files in a folder, named but not yet decoded."""

    folder: Path
    # Relative to the folder.
    paths: Sequence[Path]

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def contents(self) -> str:
        return count_of(len(self), "image")

    def show(self, row: int) -> str:
        return self.paths[row].as_posix().encode(errors="replace").decode()


def _name_column(column: str) -> str:
    return f"column {column}" if column.isdecimal() else quoted(column)
