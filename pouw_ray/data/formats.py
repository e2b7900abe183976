"""Tell a data file's format by its content. Every format yields arrays or a table."""

import io
import zipfile
from collections.abc import Collection
from pathlib import Path

from pouw_ray.data.delimited import read_delimited
from pouw_ray.data.files import read_content
from pouw_ray.data.frames import read_parquet
from pouw_ray.data.idx import is_idx, read_idx
from pouw_ray.data.json_lines import is_json, read_json
from pouw_ray.data.limits import MAX_DATA_BYTES, check_unpacked_size
from pouw_ray.data.lines import gather_table
from pouw_ray.data.numpy_files import ArrayFile, read_npy, read_npz
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.data.workbook import read_workbook
from pouw_ray.errors import InputError

_ADVICE = "give a CSV, Parquet, xlsx, NPZ or IDX file"
_UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"%PDF-": "a PDF document",
    b"ARROW1\0": "a Feather file",
    b"SQLite format 3": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"BZh91AY": "packed with bzip2",
}


def read_file(
    path: Path, options: ReadingOptions, expected_names: Collection[str] = ()
) -> ArrayFile | RawTable:
    """Read a data file of any supported format.

    A line that holds `expected_names` is taken for the header, even if it holds numbers too.
    """
    return parse_content(read_content(path, MAX_DATA_BYTES), path, options, expected_names)


def is_binary(content: bytes) -> bool:
    return is_idx(content) or content.startswith((b"\x93NUMPY", b"PAR1\x15", b"PK\x03\x04", *_UNREAD_FORMATS))


def parse_content(
    content: bytes, path: Path, options: ReadingOptions, expected_names: Collection[str]
) -> ArrayFile | RawTable:
    if is_idx(content):
        return ArrayFile(str(path), read_idx(content, path), {})
    if content.startswith(b"\x93NUMPY"):
        return ArrayFile(str(path), read_npy(io.BytesIO(content), str(path)), {})
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or content[4:5] == b"\x15"):
        return read_parquet(content, path)
    if content.startswith(b"PK\x03\x04"):
        return _read_archive(content, path, options, expected_names)
    for magic, name in _UNREAD_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{path} is {name}; {_ADVICE}")
    if options.sheet is not None:
        raise InputError(f"{path} is text and has no sheets; leave out --sheet")
    if is_json(content, path):
        return read_json(content, path, options.encoding)
    return gather_table(read_delimited(content, path, options), options.header, expected_names)


def _read_archive(
    content: bytes, path: Path, options: ReadingOptions, names: Collection[str]
) -> ArrayFile | RawTable:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f"{path} is a damaged or incomplete ZIP archive; copy it again") from None
    # No member yields more than the size that it declares.
    check_unpacked_size(str(path), sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in archive.namelist():
        return gather_table(read_workbook(content, path, options), options.header, names)
    if all(name.endswith(".npy") for name in archive.namelist()):
        return read_npz(archive, path, options.sheet)
    raise InputError(f"{path} is a ZIP archive, but neither xlsx nor NPZ; unpack it, or {_ADVICE}")
