"""Plain text, and how to tell it from a table that is saved as .txt."""

import re
from collections import Counter
from pathlib import Path

from msgspec.structs import replace

from pouw_ray.data.arff import is_arff
from pouw_ray.data.code_pages import DecodedText, decode_text
from pouw_ray.data.files import peek_text
from pouw_ray.data.formats import is_binary
from pouw_ray.data.json_lines import is_json
from pouw_ray.data.libsvm import is_libsvm
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.raw.kinds import Prose, RawLayout
from pouw_ray.errors import InputError

_TABLE_SUFFIXES = frozenset(
    [".csv", ".tsv", ".tab", ".psv", ".jsonl", ".ndjson", ".json", ".xlsx", ".parquet"]
)
_QUOTED = re.compile(r'"[^"]*"')
_FEWEST_LINES_JUDGED = 4


def is_prose(content: bytes, path: Path) -> bool:
    """Whether a file is plain text even if no model is named. Mostly digits are more likely a table."""
    start = peek_text(content)
    return may_be_prose(content, path) and sum(map(str.isalpha, start)) > sum(map(str.isdigit, start))


def may_be_prose(content: bytes, path: Path) -> bool:
    """Whether a file starts with lines that no delimiter cuts into columns."""
    if Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix in _TABLE_SUFFIXES:
        return False
    if is_binary(content) or is_json(content, path) or is_arff(content) or is_libsvm(content):
        return False
    start = unify_line_ends(peek_text(content))
    return not any(_is_cut_by(mark, start if mark == "\t" else _QUOTED.sub("_", start)) for mark in "\t,;|")


def read_prose(content: bytes, path: Path, options: ReadingOptions) -> Prose:
    text = read_text(content, path, options)
    note = "read as plain text; if it is a table, give --delimiter"
    layout = RawLayout("prose", options=replace(options, code_page=text.code_page))
    return Prose(source=str(path), layout=layout, text=text.utf8.decode(), notes=(*text.notes, note))


def read_text(content: bytes, path: Path, options: ReadingOptions) -> DecodedText:
    text = decode_text(content, path, options)
    if not text.utf8.strip():
        raise InputError(f"{path} is empty; give a file with text in it")
    return text


def unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _is_cut_by(mark: str, text: str) -> bool:
    # A mark that indents or ends a line, as in verse or a program, parts no cells.
    lines = [line.strip().rstrip(mark) for line in text.split("\n") if line.strip()]
    # In a sentence, a space follows a comma or a semicolon.
    pattern = re.compile(rf"{mark}(?! [^\W\d])" if mark in ",;" else re.escape(mark))
    counts = Counter(len(pattern.findall(line)) for line in lines)
    commonest = max((lines for cuts, lines in counts.items() if cuts), default=0)
    return len(lines) >= _FEWEST_LINES_JUDGED and commonest >= 0.8 * len(lines)
