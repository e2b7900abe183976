"""Tell a data file's format by its content. Every format yields either an array or a table."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pouw_ray.data.delimited import read_delimited
from pouw_ray.data.idx import is_idx, read_idx
from pouw_ray.data.table import Table
from pouw_ray.errors import InputError
from pouw_ray.files import read_content

MAX_DATA_BYTES = 2 << 30

_UNREAD_FORMATS = {
    b"PK\x03\x04": "a ZIP archive, such as xlsx or npz",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"BZh91AY": "packed with bzip2",
}


def read_file(path: Path) -> NDArray[Any] | Table:
    content = read_content(path, MAX_DATA_BYTES)
    if is_idx(content):
        return read_idx(content, path)
    for magic, name in _UNREAD_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{path} is {name}; give a CSV or IDX file, plain or gzipped")
    return read_delimited(content, path)
