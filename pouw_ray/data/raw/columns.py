"""Decide which columns of a table hold the text and the target, or the prompt and its answer."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from pouw_ray.data.cells import as_number, fold, is_date, list_names
from pouw_ray.data.column import Column
from pouw_ray.data.column_types import infer_encoding, is_id_name
from pouw_ray.data.decimals import find_decimal_mark
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.raw.chats import holds_messages
from pouw_ray.data.raw.kinds import Format, RawLayout
from pouw_ray.data.strings import Strings
from pouw_ray.data.survey import NamedColumns
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

# Names are compared without case, spaces, hyphens and underscores. The earlier name wins.
_TEXTS = ("text", "sentence", "content", "body", "review", "message", "comment", "tweet", "document")
_PAIRS = (
    ("sentence1", "sentence2"),
    ("sentencea", "sentenceb"),
    ("text1", "text2"),
    ("texta", "textb"),
    ("text", "textpair"),
    ("question1", "question2"),
    ("premise", "hypothesis"),
    ("question", "sentence"),
    ("question", "passage"),
    ("question", "answer"),
    ("query", "passage"),
    ("query", "document"),
    ("prompt", "response"),
)
_SURE_TARGETS = ("label", "labels", "target", "class", "labelid", "classid", "classindex")
_LIKELY_TARGETS = ("category", "intent", "sentiment", "topic", "rating", "stars", "score")
_PROMPTS = ("instruction", "prompt", "question", "query", "problem", "input", "inputs")
_ANSWERS = ("completion", "response", "output", "answer", "solution", "outputs", "targets")
_CHATS = ("messages", "conversations", "conversation")
_CELLS_JUDGED = 1000
_FEWEST_WORDS_IN_A_SENTENCE = 3
# Chinese, Japanese and Thai are written without spaces, so there each character counts as a word.
_WORD = re.compile(r"[\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff]|\S*[^\W\d_]\S*")


class ColumnChoice:
    """The use of each column of one table. What the user did not name is guessed, with a note."""

    def __init__(self, table: RawTable, wishes: NamedColumns, options: ReadingOptions) -> None:
        self._table, self._options = table, options
        self._ignored = {table.choose(name, "--ignore") for name in wishes.ignore}
        self._target = None if wishes.target is None else table.choose(wishes.target, "--target")
        taken = {*self._ignored, self._target}
        self._free = [at for at in range(len(table.columns)) if at not in taken and not table.is_index(at)]
        self.notes: list[str] = []

    def choose(self, text: Sequence[str]) -> RawLayout:
        """`text` has the columns that the user named as text, if any."""
        if not text and self._target is None and (layout := self._find_chats() or self._find_completions()):
            return layout
        texts = self._find_named_texts(text) if text else self.guess_texts()
        target = self._target if self._target is not None else self._guess_target(texts)
        if target is None and len(texts) == 2:
            return self._settle("completions", texts[:1], texts[1])
        return self._settle("texts", texts, target)

    def guess_texts(self) -> list[int]:
        names, words = self._names, self._words
        pairs = ([names[a], names[b]] for a, b in _PAIRS if a in names and b in names)
        if pair := next((each for each in pairs if all(words[at] >= 2 for at in each)), None):
            self.notes.append(f"the texts are the pair in {self._list(pair)}; --text names others")
            return pair
        named = [names[name] for name in _TEXTS if name in names and words[names[name]]]
        wordy = [at for at in self._free if self._may_be_text(at)]
        if not named and not wordy:
            raise InputError(
                f"{self._table.source} has no column of text; name one with --text, or for a table of "
                "numbers leave out --model"
            )
        text = named[0] if named else max(wordy, key=self._measure_variety)
        self.notes.append(f"the text is {self._list([text])}; --text names another column, or two for a pair")
        return [text]

    def list_sentence_columns(self) -> list[int]:
        return [at for at, words in self._words.items() if words >= _FEWEST_WORDS_IN_A_SENTENCE]

    def count_quantities(self) -> int:
        """How many columns hold numbers, other than IDs and the likely target."""
        names, target = self._table.names, self._find([*_SURE_TARGETS, *_LIKELY_TARGETS])
        others = [at for at in self._free if at != target and not (names and is_id_name(names[at]))]
        samples = (self._samples[at] for at in others)
        return sum(bool(cells) and None not in map(as_number, cells) for cells in samples)

    @property
    def has_named_text(self) -> bool:
        position = self._find([*_TEXTS, *(first for first, _ in _PAIRS)])
        return position is not None and self._words[position] > 0

    @property
    def has_answers(self) -> bool:
        position = self._find(_PROMPTS) if self._find(_ANSWERS) is not None else self._find(_CHATS)
        # A prompt need have no word in it, as "2 + 2 =" has none.
        return position is not None and any(as_number(cell) is None for cell in self._samples[position])

    def _find_named_texts(self, names: Sequence[str]) -> list[int]:
        texts = [self._table.choose(name, "--text") for name in names]
        if len(texts) > 2 or len({*texts, self._target}) <= len(texts):
            raise InputError("--text takes one column, or two for a pair; give each once, and not the target")
        return texts

    def _guess_target(self, texts: list[int]) -> int | None:
        others = [at for at in self._free if at not in texts]
        target = self._find(_SURE_TARGETS)
        if target not in others:
            usable = [at for at in others if self._may_be_target(at)]
            likely = [at for at in usable if at in map(self._names.get, _LIKELY_TARGETS)]
            target = max(likely or usable, default=None)
        if target is not None and len(others) > 1:
            self.notes.append(f"the target is {self._list([target])}; --target names another")
        return target

    def _may_be_text(self, position: int) -> bool:
        """A few short values that repeat are classes, and IDs are no text either."""
        cells, words = self._samples[position], self._words[position]
        is_id = self._table.names is not None and is_id_name(self._table.names[position])
        if is_id or not words or position == self._find(_SURE_TARGETS):
            return False
        return words >= _FEWEST_WORDS_IN_A_SENTENCE or 2 * len(set(cells)) > len(cells)

    def _may_be_target(self, position: int) -> bool:
        name = self._table.names[position] if self._table.names else ""
        try:
            mark = self._options.decimal or find_decimal_mark(self._table, [position])
            column = Column(self._table, position, replace(self._options, decimal=mark))
            return not is_id_name(name) and not isinstance(infer_encoding(column, name), str)
        except InputError:
            # Numbers with a stray word or a doubtful mark. If they become the target, that is reported there.
            return bool(self._samples[position])

    def _find_chats(self) -> RawLayout | None:
        position = self._find(_CHATS)
        if position is None or not any(map(holds_messages, self._samples[position])):
            return None
        return self._settle("chats", [position], None)

    def _find_completions(self) -> RawLayout | None:
        prompt, answer = self._find(_PROMPTS), self._find(_ANSWERS)
        if prompt is None or answer is None or self._find(_SURE_TARGETS) is not None:
            return None
        if any(map(holds_messages, self._samples[prompt])):
            return self._settle("chats", [prompt], answer)
        found = [
            self._find(["system", "systemprompt"]),
            prompt,
            self._find(["input"]),
            self._find(["context"]),
        ]
        return self._settle("completions", [at for at in dict.fromkeys(found) if at is not None], answer)

    def _settle(self, format: Format, columns: list[int], target: int | None) -> RawLayout:
        if format == "completions" and target is not None:
            joined = ", joined by an empty line" if len(columns) > 1 else ""
            self.notes.append(
                f"the prompt is {self._list(columns)}{joined}; "
                f"only the answer, {self._list([target])}, is learnt"
            )
        if unused := [at for at in self._free if at not in (*columns, target)]:
            self.notes.append(f"left out {self._list(unused)}: the model reads only the text")
        name = None if target is None else self.identify(target)
        return RawLayout(
            format, columns=tuple(map(self.identify, columns)), target=name, options=self._options
        )

    def identify(self, position: int) -> str:
        """What `RawTable.choose` finds a column by."""
        names = self._table.names
        is_named = names and names[position] and names.count(names[position]) == 1
        return names[position] if names and is_named else str(position + 1)

    def _find(self, names: Sequence[str]) -> int | None:
        return next((self._names[name] for name in names if name in self._names), None)

    def _list(self, positions: list[int]) -> str:
        names = [self._table.name_column(at) for at in positions]
        return f"column{'s' if len(names) > 1 else ''} {list_names(names, str)}"

    def _measure_variety(self, position: int) -> float:
        """The words in different cells. Long names of classes repeat, and so count for less than texts."""
        return self._words[position] * len(set(self._samples[position]))

    @cached_property
    def _names(self) -> dict[str, int]:
        names = self._table.names
        return {re.sub(r"[ _-]", "", fold(names[at])): at for at in reversed(self._free)} if names else {}

    @cached_property
    def _samples(self) -> dict[int, list[str]]:
        """Of each column, cells from all over the table that are not empty. None of a column of numbers."""
        step = max(len(self._table.row_numbers) // _CELLS_JUDGED, 1)
        samples = {}
        for at in self._free:
            try:
                values = self._table.read(at)
            except InputError:
                values = Strings.of([])
            cells = (
                values.take(np.arange(0, len(values), step)).tolist() if isinstance(values, Strings) else []
            )
            samples[at] = [cell for cell in cells if cell.strip()]
        return samples

    @cached_property
    def _words(self) -> dict[int, float]:
        """The mean number of words in a cell of each column."""
        return {at: sum(map(count_words, cells)) / max(len(cells), 1) for at, cells in self._samples.items()}


def count_words(cell: str) -> int:
    # A word's length is bounded first, since the pattern is slow on a long run of digits.
    words = (word[:100] for word in cell[:2000].split())
    return 0 if is_date(cell.strip()) else sum(len(_WORD.findall(word)) for word in words)
