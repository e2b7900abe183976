"""Pick the reader for raw data: at first by its content and the user's options, and later by its layout."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace as replace_fields
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from pouw_ray.data.arrays import as_array, values_of
from pouw_ray.data.column import Column
from pouw_ray.data.files import read_content, read_start
from pouw_ray.data.formats import parse_content
from pouw_ray.data.json_lines import is_json
from pouw_ray.data.layout import Kind
from pouw_ray.data.limits import MAX_DATA_BYTES
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.raw.columns import ColumnChoice, count_words
from pouw_ray.data.raw.folders import is_image_name, read_folder, read_query_images
from pouw_ray.data.raw.kinds import Images, RawData, RawLayout, Texts
from pouw_ray.data.raw.prose import is_prose, may_be_prose, read_prose, read_text, unify_line_ends
from pouw_ray.data.raw.tables import interpret_texts, read_examples, read_questions
from pouw_ray.data.survey import NamedColumns, NoFeaturesError
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_MOST_WORDS_IN_A_NAME = 3


def is_raw_input(path: Path) -> bool:
    """Whether this is plain text, JSON Lines or a folder, by a look at its start."""
    start = read_start(path)
    return path.is_dir() or is_json(start, path) or is_prose(start, path)


def read_raw(
    path: Path, text: Sequence[str], wishes: NamedColumns, options: ReadingOptions, kind: Kind | None
) -> RawData:
    """`text` has the columns that the user named as text, if any."""
    is_table = bool(text) or wishes != NamedColumns() or _is_about_tables(options)
    if path.is_dir():
        if is_table or kind == "regression":
            raise InputError(
                f"{path} is a folder, whose subfolders are the classes; leave out a table's options"
            )
        return read_folder(path)
    content = read_content(path, MAX_DATA_BYTES)
    if not is_table and kind is None and may_be_prose(content, path):
        return read_prose(content, path, options)
    table = _parse_table(content, path, options, [*text, *filter(None, [wishes.target])])
    if options.header is None and not any(map(str.isalpha, "".join(text))) and _has_false_header(table):
        options = replace(options, header=0)
        note = "the first line is data; if it names the columns, give --header 1"
        table = _parse_table(content, path, options, ())
        table = replace_fields(table, notes=(*table.notes, note))
    return interpret_texts(table, text, wishes, options, kind)


def is_for_text(table: RawTable, wishes: NamedColumns, error: InputError) -> bool:
    """Whether a table failed as numbers and categories because it holds text, and not for a mistake in it."""
    choice = ColumnChoice(table, NamedColumns(), ReadingOptions())
    texts = choice.list_sentence_columns()
    if choice.has_answers or isinstance(error, NoFeaturesError):
        return choice.has_answers or choice.has_named_text or bool(texts)
    # The last column was taken for the target.
    return wishes.target is None and len(table.columns) - 1 in texts and choice.has_named_text


def is_json_of_texts(table: RawTable) -> bool:
    """Records with a prompt are read for that. So are those with a text, unless they hold numbers too."""
    if not table.is_json:
        return False
    choice = ColumnChoice(table, NamedColumns(), ReadingOptions())
    return choice.has_answers or (choice.has_named_text and choice.count_quantities() < 2)


def is_plain_text(path: Path, wishes: NamedColumns, options: ReadingOptions) -> bool:
    return wishes == NamedColumns() and not _is_about_tables(options) and is_prose(read_start(path), path)


def read_raw_again(path: Path, layout: RawLayout) -> RawData:
    """Read the training data as the layout says that it was read."""
    if layout.format == "images":
        if not path.is_dir():
            raise InputError(
                f"{path} is not a folder; give the folder of images that the model was trained on"
            )
        return read_folder(path, layout.labels)
    content = read_content(path, MAX_DATA_BYTES)
    if layout.format == "prose":
        return read_prose(content, path, layout.options)
    return read_examples(_parse_table(content, path, layout.options, _list_names(layout)), layout)


def read_raw_queries(path: Path, layout: RawLayout, options: ReadingOptions | None = None) -> RawData:
    """Read what a model is asked about. Rows that get no prediction are named in the notes."""
    if layout.format == "images":
        return read_query_images(path, layout)
    options = options or ReadingOptions()
    is_table, options = _is_about_tables(options), options.inherit(layout.options)
    layout = replace(layout, options=options)
    content = read_content(path, MAX_DATA_BYTES)
    if not is_table and may_be_prose(content, path):
        lines = [line for line in read_text(content, path, options).utf8.decode().split("\n") if line.strip()]
        # A table of one column may begin with its name.
        if lines[0].strip() not in layout.columns:
            data = take_raw_queries(lines, layout, str(path))
            return replace_fields(data, notes=("each line that is not empty is one text",))
        options = replace(options, delimiter="\t")
    table = _parse_table(content, path, options, _list_names(layout))
    is_named = any(table.find(name) is not None for name in layout.columns)
    if options.header is None and not is_named and _has_false_header(table, layout.labels or ()):
        table = _parse_table(content, path, replace(options, header=0), ())
    data = read_questions(table, layout)
    return replace_fields(data, notes=(*table.list_warnings(), *data.notes))


def take_raw_queries(items: Iterable[Any], layout: RawLayout, source: str = "the texts") -> RawData:
    """Texts, pairs of them, or the paths of images, from Python."""
    if layout.format == "images":
        paths = [items] if isinstance(items, str) else list(items)
        if not paths or not all(isinstance(each, str | Path) and is_image_name(Path(each)) for each in paths):
            raise InputError("the model takes images; give the path of an image, or of a folder of them")
        return Images(source="the images", layout=layout, folder=Path(), paths=list(map(Path, paths)))
    texts = _as_texts([items] if isinstance(items, str) else items)
    is_pair = layout.format == "texts" and len(layout.columns) == 2
    if len(texts[0]) != 1 + is_pair:
        wanted = "pairs of texts; give two" if is_pair else "single texts; give one"
        raise InputError(f"{source}: the model was trained on {wanted} in each row")
    if layout.objective != "language_model":
        texts = [tuple(map(str.strip, each)) for each in texts]
    return Texts(source=source, layout=layout, texts=texts)


def take_texts(texts: Iterable[Any], targets: Any, kind: Kind | None) -> RawData:
    """Training data from Python, as a table with the columns that its file would most likely have."""
    if isinstance(texts, str):
        raise InputError(
            "the texts are one string; give a list of them, or read a text file with Dataset.read"
        )
    columns: list[Any] = [list(column) for column in zip(*_as_texts(texts), strict=True)]
    names, rows = ["text", "text_pair"][: len(columns)], len(columns[0])
    wishes = NamedColumns(None if targets is None else "label")
    if targets is not None:
        values = as_array(targets, "the targets")
        if values.shape not in ((rows,), (rows, 1)):
            raise InputError(
                f"the targets: the shape is {values.shape}; give one target for each of {rows:,} texts"
            )
        columns.append(values_of(values.reshape(rows)))
    all_names = (*names, "label")[: len(columns)]
    table = RawTable("the texts", all_names, [column.copy for column in columns], range(1, rows + 1))
    return interpret_texts(table, names, wishes, ReadingOptions(), kind)


def _as_texts(items: Iterable[Any]) -> list[tuple[str, ...]]:
    texts: list[tuple[str, ...]] = []
    for number, item in enumerate(items, 1):
        parts = tuple(item) if isinstance(item, tuple | list) else (item,)
        # pandas has NaN for a text that is missing.
        parts = tuple(
            "" if part is None or (isinstance(part, float) and part != part) else part for part in parts
        )
        is_alike = len(parts) == len(texts[0]) if texts else len(parts) in (1, 2)
        if not is_alike or not all(isinstance(part, str) for part in parts):
            raise InputError(f"the texts, row {number}: give one string in every row, or a pair in every row")
        texts.append(tuple(unify_line_ends(part.encode(errors="replace").decode()) for part in parts))
    if not texts:
        raise InputError("there are no texts; give at least one")
    return texts


def _parse_table(content: bytes, path: Path, options: ReadingOptions, names: Collection[str]) -> RawTable:
    table = parse_content(content, path, options, names)
    if not isinstance(table, RawTable):
        raise InputError(
            f"{path} holds arrays of numbers; give texts or a folder of images, or leave out --model"
        )
    return table


def _has_false_header(table: RawTable, labels: Collection[str] = ()) -> bool:
    """Whether the supposed header is a row: it has a sentence, and a class if there is more than the text.

    Among many classes, the first row's need not come again within the lines that a header is judged by.
    """
    if table.names is None or max(map(count_words, table.names)) <= _MOST_WORDS_IN_A_NAME:
        return False
    columns = (Column(table, at, ReadingOptions()) for at in range(len(table.columns)))
    return len(table.names) == 1 or any(
        name in labels or name in column.counts
        for name, column in zip(table.names, columns, strict=True)
        if name
    )


def _is_about_tables(options: ReadingOptions) -> bool:
    return options != ReadingOptions(encoding=options.encoding)


def _list_names(layout: RawLayout) -> list[str]:
    return [name for name in (*layout.columns, layout.target) if name and not name.isdecimal()]
