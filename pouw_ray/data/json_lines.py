"""JSON Lines, or one JSON array of records, as a table with a column for each key."""

import json
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pouw_ray.data.files import open_text, peek_text
from pouw_ray.data.limits import check_size
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_FIRST_KEY = re.compile(r'\s*(\[\s*)?\{\s*"(\\.|[^"\\\r\n])*"\s*:')
_OPENING = re.compile(r"^[ \t]*(\{|\[[ \t]*[\"{\]])", re.MULTILINE)
_SURROGATE = re.compile("[\ud800-\udfff]")
_ADVICE = 'give one record on each line, such as {"text": "...", "label": "..."}'


def is_json(content: bytes, path: Path) -> bool:
    """The name counts only so that a file whose first record is wrong gets the message for JSON."""
    start, is_named = peek_text(content), bool({".json", ".jsonl", ".ndjson"} & set(path.suffixes))
    return _FIRST_KEY.match(start) is not None or (is_named and _OPENING.search(start) is not None)


def read_json(content: bytes, path: Path, encoding: str | None) -> RawTable:
    """A key that a record lacks is an empty cell. A list or an object stays JSON, as the text of its cell."""
    is_array = peek_text(content).lstrip().startswith("[")
    lines = open_text(content, path, encoding, "--encoding")
    records = _parse_array(lines.read(), path) if is_array else _parse_lines(lines, path)
    word = "record" if is_array else "line"
    columns: dict[str, dict[int, str]] = {}
    numbers = []
    for number, record in records:
        if not isinstance(record, dict):
            raise InputError(f"{path}, {word} {number}: this is not a record in braces; {_ADVICE}")
        for key, value in record.items():
            cell = _spell(value)
            if _SURROGATE.search(key + cell):
                raise InputError(f"{path}, {word} {number}: a \\u escape is half of a character; remove it")
            columns.setdefault(key.strip(), {})[number] = cell
        numbers.append(number)
        check_size(str(path), len(numbers), len(columns))
    unpackers = [partial(_unpack, cells, numbers) for cells in columns.values()]
    return RawTable(str(path), tuple(columns), unpackers, numbers, word)


def _parse_lines(lines: Iterator[str], path: Path) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, 1):
        # Files that were joined end to end keep their byte-order marks.
        if text := line.lstrip("\ufeff").strip():
            yield number, _parse(text, path, number)


def _parse_array(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    return enumerate(_parse(text, path, 1), 1)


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
