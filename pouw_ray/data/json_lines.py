"""JSON Lines, or one JSON value that holds the records, as a table with a column for each key."""

import json
import re
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pouw_ray.data.files import peek_text
from pouw_ray.data.header import SourceLine
from pouw_ray.data.limits import check_size
from pouw_ray.data.lines import gather_table, hold_lines
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_FIRST_KEY = re.compile(r'\s*(\[\s*)?\{\s*"(\\.|[^"\\\r\n])*"\s*:')
_OPENING = re.compile(r"^[ \t]*(\{|\[)", re.MULTILINE)
_WRAPPERS = ("data", "records", "rows", "items", "results")
_DEEPEST = 4
_SURROGATE = re.compile("[\ud800-\udfff]")
_ADVICE = 'give one record on each line, such as {"text": "...", "label": "..."}'


def is_json(content: bytes, path: Path) -> bool:
    """The name counts only so that a file whose first record is wrong gets the message for JSON."""
    start, is_named = peek_text(content), bool({".json", ".jsonl", ".ndjson"} & set(path.suffixes))
    return _FIRST_KEY.match(start) is not None or (is_named and _OPENING.search(start) is not None)


def read_json(text: str, path: Path, options: ReadingOptions, names: Collection[str]) -> RawTable:
    """A key that a record lacks is an empty cell. A list stays JSON, as the text of its cell."""
    values, word = _parse_document(text, path)
    if values and all(isinstance(value, list) for _, value in values):
        rows = [SourceLine(number, [_spell(cell) for cell in value]) for number, value in values]
        return gather_table(hold_lines(str(path), [row for row in rows if row.width]), options, names)
    columns: dict[str, dict[int, str]] = {}
    order: list[str] = []
    numbers = []
    for number, record in values:
        if not isinstance(record, dict):
            raise InputError(f"{path}, {word} {number}: this is not a record in braces; {_ADVICE}")
        cells = dict(_flatten(record))
        if not cells.keys() <= columns.keys():
            order = _merge_keys(order, list(cells))
        for key, cell in cells.items():
            if _SURROGATE.search(key + cell):
                raise InputError(f"{path}, {word} {number}: a \\u escape is half of a character; remove it")
            columns.setdefault(key, {})[number] = cell
        numbers.append(number)
        check_size(str(path), len(numbers), len(columns))
    # The last column is the target by default, and a key that few records have is hardly that.
    if order and 2 * len(columns[order[-1]]) < len(numbers):
        order.sort(key=lambda key: 2 * len(columns[key]) >= len(numbers))
    unpackers = [partial(_unpack, columns[key], numbers) for key in order]
    return RawTable(str(path), tuple(order), unpackers, numbers, word, is_json=True)


def _merge_keys(known: list[str], keys: list[str]) -> list[str]:
    """Put each new key before the known one that follows it in its record."""
    before: dict[str, list[str]] = {key: [] for key in known}
    waiting: list[str] = []
    for key in keys:
        if key in before:
            before[key], waiting = waiting, []
        else:
            waiting.append(key)
    return [each for key in known for each in (*before[key], key)] + waiting


def _parse_document(text: str, path: Path) -> tuple[list[tuple[int, Any]], str]:
    """The records with their numbers, and what those count: lines, or the records of one JSON value."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    first = lines[0][1].strip()
    if len(lines) > 1 and (first.endswith(("}", "]")) or not first.startswith(("{", "["))):
        return [(number, _parse(line, path, number)) for number, line in lines], "line"
    try:
        document = _parse(text, path, 1)
    except InputError:
        # A first line that was cut short is not the start of a value of many lines.
        if len(lines) > 1 and lines[1][1].startswith("{") and first.startswith("{"):
            _parse(first, path, lines[0][0])
        raise
    return list(enumerate(_list_records(document), 1)), "record"


def _list_records(document: Any) -> list[Any]:
    """The rows of one value: an array, an object around one, or an object of columns as pandas writes it."""
    if not isinstance(document, dict):
        return (
            document
            if isinstance(document, list) and document and isinstance(document[0], list | dict)
            else [document]
        )
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        return [document["columns"], *document["data"]]
    for key in _WRAPPERS:
        if isinstance(document.get(key), list) and len(document[key]) > 1:
            return _list_records(document[key])
    columns = list(document.values())
    if len(columns) > 1 and all(
        isinstance(each, dict) and each.keys() == columns[0].keys() for each in columns
    ):
        if all(map(str.isdecimal, document)):
            return columns
        return [{name: column[row] for name, column in document.items()} for row in columns[0]]
    return [document]


def _flatten(record: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """An object within a record gives a column for each of its keys, such as size.width."""
    for key, value in record.items():
        if isinstance(value, dict) and value and depth < _DEEPEST:
            yield from _flatten(value, f"{prefix}{key.strip()}.", depth + 1)
        else:
            yield prefix + key.strip(), _spell(value)


def _parse(text: str, path: Path, first_line: int) -> Any:
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        place = f"{path}, line {first_line + error.lineno - 1}"
        problem = f"{error.msg.removesuffix(' at')} at character {error.colno}"
        raise InputError(f"{place}: this is not JSON ({problem}); {_ADVICE}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}, line {first_line}: a value is too deep or too long; remove it") from None


def _spell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else json.dumps(value, ensure_ascii=False)


def _unpack(cells: dict[int, str], numbers: list[int]) -> list[str]:
    return [cells.get(number, "") for number in numbers]
