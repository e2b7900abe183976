"""Read the texts, prompts or chats in a table, for training or for a prediction."""

from collections.abc import Sequence
from dataclasses import replace as replace_fields
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, quoted
from pouw_ray.data.column import Column
from pouw_ray.data.decimals import find_decimal_mark, note_decimal_mark
from pouw_ray.data.layout import Kind
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.raw.chats import read_turns
from pouw_ray.data.raw.columns import ColumnChoice
from pouw_ray.data.raw.kinds import Chats, Completions, RawData, RawLayout, Texts, Turn
from pouw_ray.data.raw.prose import unify_line_ends
from pouw_ray.data.reading import check_kind
from pouw_ray.data.survey import NamedColumns
from pouw_ray.data.table import RawTable
from pouw_ray.data.targets import Targets
from pouw_ray.errors import InputError


def interpret_texts(
    table: RawTable, text: Sequence[str], wishes: NamedColumns, options: ReadingOptions, kind: Kind | None
) -> RawData:
    check_kind(kind)
    if wishes.categorical:
        raise InputError(f"{table.source} is read for its text alone; leave out --categorical")
    options = replace(options, code_page=table.code_page)
    choice = ColumnChoice(table, wishes, options)
    layout, notes = choice.choose(text), [*table.notes, *table.omissions]
    if layout.format == "texts" and layout.target is not None:
        position = table.choose(layout.target, "--target")
        mark = options.decimal or find_decimal_mark(table, [position])
        notes += note_decimal_mark(mark, options.decimal is not None)
        options = replace(options, decimal=mark)
        targets = _open_targets(Column(table, position, options), kind)
        labels = targets.find_labels(kind)
        notes += targets.merge_notes
        objective: Kind = "classification" if labels else "regression"
        layout = replace(layout, objective=objective, labels=labels, options=options)
        if (
            kind is None
            and labels
            and len(labels) > 2
            and all(each.lstrip("-").isdecimal() for each in labels)
        ):
            notes.append(
                "the target's whole numbers are classes; if they are quantities, give --kind regression"
            )
    elif kind is not None:
        raise InputError(
            f"{table.source} has no target for {kind}; name one with --target, or leave out --kind"
        )
    data = read_examples(table, layout)
    return replace_fields(data, notes=(*choice.notes, *notes, *data.notes))


def read_examples(table: RawTable, layout: RawLayout) -> RawData:
    """The rows to train on. Those that could teach nothing are left out, with a note."""
    if layout.format == "chats":
        return _read_chats(table, layout)
    return _read_completions(table, layout) if layout.format == "completions" else _read_texts(table, layout)


def read_questions(table: RawTable, layout: RawLayout) -> RawData:
    """The rows that a model is asked about. All are kept, so that the predictions line up with them."""
    found, notes = _match_columns(table, layout)
    if found.format == "chats":
        chats = [_drop_last_answer(chat) for chat in _list_chats(table, replace(found, target=None))]
        places = list(map(table.name_row, range(len(chats))))
        return Chats(source=table.source, layout=found, chats=chats, places=places, notes=notes)
    if layout.objective == "language_model":
        prompts = [(prompt,) for prompt in _join_prompts(table, found)]
        return Texts(source=table.source, layout=found, texts=prompts, notes=notes)
    targets, remarks = _find_true_targets(table, found)
    texts = _list_texts(table, found)
    return Texts(source=table.source, layout=found, texts=texts, targets=targets, notes=(*notes, *remarks))


def _open_targets(column: Column, kind: Kind | None) -> Targets:
    if kind is None and (cell := next((c for c in column.counts if c[:1] + c[-1:] in ("[]", "{}")), None)):
        raise column.refuse(cell, "is a list or a record; give each text one class, or --kind classification")
    return Targets(column)


def _read_texts(table: RawTable, layout: RawLayout) -> Texts:
    texts = _list_texts(table, layout)
    is_kept = np.array([any(each) for each in texts])
    notes, values = _note_left_out(table, is_kept, "whose text is empty"), None
    if layout.target is not None:
        targets = Targets(Column(table, table.choose(layout.target, "--target"), layout.options))
        values = targets.encode(layout.labels)[is_kept[targets.is_known]]
        is_kept &= targets.is_known
        notes += tuple(targets.notes)
    kept = [texts[row] for row in np.flatnonzero(is_kept)]
    if not kept:
        raise InputError(
            f"{table.source} has no row with both a text and a target; check --text and --target"
        )
    return Texts(source=table.source, layout=layout, texts=kept, targets=values, notes=notes)


def _read_completions(table: RawTable, layout: RawLayout) -> Completions:
    prompts, answers = _join_prompts(table, layout), _read_cells(table, layout.target or "")
    is_kept = np.array([bool(a.strip() and b.strip()) for a, b in zip(prompts, answers, strict=True)])
    notes, kept = _note_left_out(table, is_kept, "whose prompt or answer is empty"), np.flatnonzero(is_kept)
    return Completions(
        source=table.source,
        layout=layout,
        prompts=[prompts[row] for row in kept],
        answers=[answers[row] for row in kept],
        notes=notes,
    )


def _read_chats(table: RawTable, layout: RawLayout) -> Chats:
    chats = _list_chats(table, layout)
    is_kept = np.array([any(turn.is_answer for turn in chat[1:]) for chat in chats])
    notes = _note_left_out(table, is_kept, "in which no 'assistant' answers")
    kept = np.flatnonzero(is_kept).tolist()
    places = list(map(table.name_row, kept))
    return Chats(
        source=table.source, layout=layout, chats=[chats[r] for r in kept], places=places, notes=notes
    )


def _list_texts(table: RawTable, layout: RawLayout) -> list[tuple[str, ...]]:
    return list(zip(*(map(str.strip, _read_cells(table, name)) for name in layout.columns), strict=True))


def _join_prompts(table: RawTable, layout: RawLayout) -> list[str]:
    rows = zip(*(_read_cells(table, name) for name in layout.columns), strict=True)
    return ["\n\n".join(part for part in parts if part.strip()) for parts in rows]


def _list_chats(table: RawTable, layout: RawLayout) -> list[tuple[Turn, ...]]:
    """With a target, the messages in it go on from the others, and only they are answers."""

    def read(name: str) -> list[tuple[Turn, ...]]:
        return [read_turns(cell, table.name_row(row)) for row, cell in enumerate(_read_cells(table, name))]

    chats = read(layout.columns[0])
    if layout.target is None:
        return chats
    pairs = zip(chats, read(layout.target), strict=True)
    return [(*(Turn(turn.role, turn.content) for turn in start), *end) for start, end in pairs]


def _drop_last_answer(chat: tuple[Turn, ...]) -> tuple[Turn, ...]:
    return chat[:-1] if chat and chat[-1].role == "assistant" else chat


def _read_cells(table: RawTable, name: str) -> list[str]:
    return list(map(unify_line_ends, table.list_cells(table.choose(name, "the text"))))


def _note_left_out(table: RawTable, is_kept: NDArray[np.bool_], reason: str) -> tuple[str, ...]:
    if not is_kept.any():
        raise InputError(
            f"{table.source} has only rows {reason}; check the file, or name a column with --text"
        )
    if is_kept.all():
        return ()
    first = f"{table.row_word} {table.row_numbers[int(is_kept.argmin())]}"
    return (f"left out {count_of(int((~is_kept).sum()), 'row')} {reason}, first at {first}",)


def _match_columns(table: RawTable, layout: RawLayout) -> tuple[RawLayout, tuple[str, ...]]:
    """Find the training file's columns by name. Failing that, the texts are guessed as they were there."""
    target = layout.target if layout.target and table.find(layout.target) is not None else None
    present = tuple(name for name in layout.columns if table.find(name) is not None)
    if present and (present == layout.columns or layout.format == "completions"):
        return replace(layout, columns=present, target=target), ()
    is_pair = layout.format == "texts" and len(layout.columns) == 2
    choice = ColumnChoice(table, NamedColumns(target), layout.options)
    if layout.objective == "language_model" and choice.has_answers:
        return choice.choose(()), ()
    if is_pair and table.names is None and len(table.columns) == 2:
        positions = [0, 1]
    elif table.names is None and layout.target and all(map(str.isdecimal, (*layout.columns, layout.target))):
        is_whole = max(map(int, (*layout.columns, layout.target))) <= len(table.columns)
        if is_whole:
            return layout, ()
        positions = choice.guess_texts()
    else:
        positions = choice.guess_texts()
    if len(positions) != 1 + is_pair:
        wanted = " and ".join(map(quoted, layout.columns))
        raise InputError(
            f"{table.source} lacks the text that the model needs; give it under the name {wanted}"
        )
    note = f"the text is column {' and '.join(map(table.name_column, positions))}"
    return replace(layout, format="texts", columns=tuple(map(choice.identify, positions)), target=target), (
        note,
    )


def _find_true_targets(table: RawTable, layout: RawLayout) -> tuple[NDArray[Any] | None, tuple[str, ...]]:
    if layout.target is None:
        return None, ()
    position = table.choose(layout.target, "the target")
    try:
        options = replace(
            layout.options, decimal=layout.options.decimal or find_decimal_mark(table, [position])
        )
        targets = Targets(Column(table, position, options))
        if targets.is_known.all():
            return targets.encode(layout.labels), ()
    except InputError:
        pass
    return None, (
        f"column {table.name_column(position)} is passed over: some targets are missing or unknown",
    )
