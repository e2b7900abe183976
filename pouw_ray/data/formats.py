"""Tell a data file's format by its content. Every format yields arrays or a table."""

import io
import zipfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import msgspec

from pouw_ray.data.archives import ZIP_MAGIC, choose_member, is_workbook, open_archive, read_member
from pouw_ray.data.arff import is_arff, read_arff
from pouw_ray.data.cells import printable, quoted
from pouw_ray.data.code_pages import decode_text
from pouw_ray.data.column import Column
from pouw_ray.data.delimited import read_delimited
from pouw_ray.data.files import read_content
from pouw_ray.data.frames import read_frame, read_parquet
from pouw_ray.data.idx import is_idx, read_idx
from pouw_ray.data.json_lines import is_json, read_json
from pouw_ray.data.libsvm import is_libsvm, read_libsvm
from pouw_ray.data.limits import MAX_DATA_BYTES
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
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"7z\xbc\xaf": "packed with 7-Zip",
    b"Rar!\x1a": "packed with RAR",
    b"\x1f\x8b": "packed twice",
}


class Reader:
    """Today's way from a file to cells, and on to values. `legacy.py` overrides it for old results."""

    # What reads a column of numbers, and one of categories or targets.
    number_column: ClassVar[type[Column]] = Column
    class_column: ClassVar[type[Column]] = Column

    def read(self, path: Path, options: ReadingOptions, names: Collection[str] = ()) -> ArrayFile | RawTable:
        """A line that holds `names` is taken for the header, even if it holds numbers too."""
        return self.parse(self.load(path), path, options, names)

    def load(self, path: Path) -> bytes:
        return read_content(path, MAX_DATA_BYTES)

    def parse(
        self, content: bytes, path: Path, options: ReadingOptions, names: Collection[str]
    ) -> ArrayFile | RawTable:
        return parse_content(content, path, options, names)

    def take_frame(self, frame: Any, source: str) -> RawTable:
        return read_frame(frame, source)


def is_binary(content: bytes) -> bool:
    return is_idx(content) or content.startswith((b"\x93NUMPY", b"PAR1\x15", ZIP_MAGIC, *_UNREAD_FORMATS))


def parse_content(
    content: bytes,
    path: Path,
    options: ReadingOptions,
    expected_names: Collection[str],
    is_member: bool = False,
) -> ArrayFile | RawTable:
    if is_idx(content):
        return ArrayFile(str(path), read_idx(content, path), {})
    if content.startswith(b"\x93NUMPY"):
        return ArrayFile(str(path), read_npy(io.BytesIO(content), str(path)), {})
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or content[4:5] == b"\x15"):
        return read_parquet(content, path)
    if content.startswith(ZIP_MAGIC):
        archive = open_archive(content, path)
        if is_workbook(archive):
            return read_workbook(content, path, options, expected_names)
        if all(name.endswith(".npy") for name in archive.namelist()):
            return read_npz(archive, path, options.sheet)
        if is_member:
            raise InputError(f"{path} is an archive within an archive; unpack it")
        return _read_packed_table(archive, path, options, expected_names)
    for magic, name in _UNREAD_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{path} is {name}; {_ADVICE}")
    if options.sheet is not None:
        raise InputError(f"{path} is text and has no sheets; leave out --sheet")
    text = decode_text(content, path, options)
    table = _parse_text(text.utf8, path, options, expected_names)
    return replace(table, code_page=text.code_page, notes=(*text.notes, *table.notes))


def _parse_text(text: bytes, path: Path, options: ReadingOptions, names: Collection[str]) -> RawTable:
    if is_json(text, path):
        return read_json(text.decode(), path, options, names)
    if is_arff(text):
        return read_arff(text.decode(), path)
    if options.delimiter is None and is_libsvm(text):
        return read_libsvm(text.decode(), path, names)
    return gather_table(read_delimited(text, path, options), options, names)


def _read_packed_table(
    archive: zipfile.ZipFile, path: Path, options: ReadingOptions, names: Collection[str]
) -> ArrayFile | RawTable:
    name, is_chosen = choose_member(archive, path, options.sheet)
    options = msgspec.structs.replace(options, sheet=None) if is_chosen else options
    inner = Path(f"{path}/{printable(name)}")
    table = parse_content(read_member(archive, name, path), inner, options, names, is_member=True)
    if not isinstance(table, RawTable):
        return table
    return replace(table, notes=(f"the table is the archive's file {quoted(name)}", *table.notes))
