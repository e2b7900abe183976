"""ARFF, the format of Weka and OpenML: a list of typed attributes, and then the rows."""

import re
from dataclasses import replace
from pathlib import Path

from pouw_ray.data.delimited import read_delimited
from pouw_ray.data.files import peek_text
from pouw_ray.data.limits import check_size
from pouw_ray.data.lines import gather_table
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_START = re.compile(r"(\s|%[^\r\n]*+)*+@(relation|attribute)\s", re.IGNORECASE)
_DATA = re.compile(r"^[ \t]*@data\b.*", re.IGNORECASE | re.MULTILINE)
_QUOTED = r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"^[ \t]*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE | re.MULTILINE)
_VALUE = rf"{_QUOTED}|[^,{{}}]*"
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,{{])(?:({_QUOTED})|%.*)")
_WEIGHT = re.compile(r",[ \t]*\{[\d.]+\}[ \t]*$", re.MULTILINE)
_ENTRY = re.compile(rf"[{{,]\s*(\d{{1,9}})\s+({_VALUE})")


def is_arff(content: bytes) -> bool:
    return _START.match(peek_text(content)) is not None


def read_arff(text: str, path: Path) -> RawTable:
    data = _DATA.search(text)
    attributes = (
        [(_unquote(name), kind.strip()) for name, kind in _ATTRIBUTE.findall(text, 0, data.start())]
        if data
        else []
    )
    if data is None or not attributes:
        raise InputError(f"{path} is ARFF without {'@attribute' if data else '@data'} lines; copy it again")
    if any(kind.lower().startswith("relational") for _, kind in attributes):
        raise InputError(f"{path} has a relational attribute; give a table with one value in each cell")
    rows, weights = _WEIGHT.subn("", text[data.end() :])
    rows = (
        _QUOTED_OR_COMMENT.sub(lambda found: _enclose(_unquote(found[1])) if found[1] else "", rows)
        if re.search("['\"%]", rows)
        else rows
    )
    if re.search(r"^[ \t]*\{", rows, re.MULTILINE):
        check_size(str(path), rows.count("{"), len(attributes))
        defaults = [_find_default(kind) for _, kind in attributes]
        rows = "\n".join(_fill(line, defaults, path) for line in rows.split("\n"))
    # As CSV, with the names in the place of @data, so that every row keeps the number of its line.
    number = 1 + text.count("\n", 0, data.start())
    first = rows.lstrip().partition("\n")[0]
    delimiter = "," if "," in first else "\t" if "\t" in first else " "
    header = "\n" * (number - 1) + delimiter.join(_enclose(name) for name, _ in attributes)
    options = ReadingOptions(delimiter=delimiter, header=number)
    lines = read_delimited((header + rows).encode(), path, options)
    return replace(
        gather_table(lines, options, (), may_have_totals=False),
        declared_categorical=frozenset(at for at, (_, kind) in enumerate(attributes) if kind.startswith("{")),
        notes=("the rows' weights are passed over",) if weights else (),
    )


def _unquote(text: str) -> str:
    if text[:1] not in ("'", '"'):
        return text
    return re.sub(r"\\(.)", lambda found: " " if found[1] in "nrt" else found[1], text[1:-1])


def _enclose(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _find_default(kind: str) -> str:
    """What a sparse row leaves out: 0, which for a nominal attribute is its first value."""
    first = re.match(rf"\{{\s*({_VALUE})", kind)
    return _enclose(_unquote(first[1].strip())) if first else "0"


def _fill(line: str, defaults: list[str], path: Path) -> str:
    if not line.lstrip().startswith("{"):
        return line
    cells = defaults.copy()
    for index, value in _ENTRY.findall(line):
        if int(index) >= len(cells):
            raise InputError(
                f"{path} has a value for attribute {index}, but declares {len(cells)}; copy it again"
            )
        cells[int(index)] = value
    return ",".join(cells)
