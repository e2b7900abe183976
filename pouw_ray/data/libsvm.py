"""The sparse format of libsvm and SVMlight: on each line a target, and then index:value for what is not 0."""

import re
from array import array
from collections.abc import Collection
from pathlib import Path

import numpy as np

from pouw_ray.data.files import peek_text
from pouw_ray.data.limits import check_size
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_NUMBER = r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|nan)"
_LINE = re.compile(rf"([^\s:]++)(?:[ \t]+qid:\d+)?((?:[ \t]++\d{{1,9}}:{_NUMBER})*+)", re.ASCII)
_CLOCK = re.compile(r"[012]?\d:[0-5]\d")
_NAME = re.compile(r"feature (\d{1,9})")
_LINES_JUDGED = 20


def is_libsvm(content: bytes) -> bool:
    start = peek_text(content)
    lines = list(filter(None, map(_uncomment, start.splitlines())))[:_LINES_JUDGED]
    # The end of what was peeked at may be cut off.
    rows = [
        _LINE.fullmatch(line.rpartition(" ")[0] or line if start.endswith(line) else line) for line in lines
    ]
    pairs = [pair for row in rows if row for pair in row[2].split()]
    is_labelled = any(row and re.fullmatch(rf"{_NUMBER}(,\d+)*", row[1]) for row in rows)
    return is_labelled and 2 * rows.count(None) < len(rows) and not all(map(_CLOCK.fullmatch, pairs))


def read_libsvm(text: str, path: Path, expected_names: Collection[str]) -> RawTable:
    """Columns are named by their index, since one file may lack an index that another has."""
    labels, numbers, counts, entries = [], [], [], array("d")
    for number, line in enumerate(map(_uncomment, text.split("\n")), 1):
        if line:
            if (row := _LINE.fullmatch(line)) is None or "," in row[1]:
                raise InputError(
                    f"{path}, line {number}: this is not libsvm; give one target and then index:value pairs, "
                    "as in 1 3:0.5 7:2"
                )
            entries.extend(map(float, row[2].replace(":", " ").split()))
            labels.append(row[1])
            numbers.append(number)
            counts.append(row[2].count(":"))
    indices, values = np.array(entries[::2], np.int64), np.array(entries[1::2])
    expected = [int(found[1]) for name in expected_names if (found := _NAME.fullmatch(name))]
    first, last = min([1, indices.min(), *expected]), max([indices.max(), *expected])
    check_size(str(path), len(labels), int(last - first) + 1)
    columns = np.zeros((last - first + 1, len(labels)))
    columns[indices - first, np.repeat(np.arange(len(labels)), counts)] = values
    return RawTable(
        str(path),
        ("label", *(f"feature {index}" for index in range(first, last + 1))),
        [labels.copy, *(column.view for column in columns)],
        numbers,
        "line",
        may_hold_commas=False,
        target_position=0,
        notes=("read as libsvm: the target comes first, and a feature that a line lacks is 0",),
    )


def _uncomment(line: str) -> str:
    return line.partition("#")[0].strip()
