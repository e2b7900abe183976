"""The one place where a user's file is opened, unpacked and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from pouw_ray.errors import InputError

_CHUNK_BYTES = 1 << 20
_START_BYTES = 1 << 16
_USUAL_PACKING = 20
_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_content(path: Path, limit_bytes: int) -> bytes:
    """The file's bytes, unpacked if need be. The limit holds both before and after unpacking."""
    try:
        _check_size(path.stat().st_size, path, limit_bytes)
        with path.open("rb") as stream:
            # The size of a pipe or a device says nothing of how much comes out of it.
            is_sized = path.is_file() and path.stat().st_size > 0
            content = stream.read() if is_sized else _read_bounded(stream, path, limit_bytes)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if (packing := _find_packing(content)) is None:
        return content
    try:
        return _unpack(_PACKINGS[packing][1](io.BytesIO(content)), len(content), path, limit_bytes)
    except _DAMAGE:
        raise InputError(f"{path} is a damaged or incomplete {packing} file; copy it again") from None


def read_start(path: Path) -> bytes:
    """Enough of a file to tell its format, unpacked if need be. Nothing if it cannot be read."""
    try:
        # A look into a pipe would take away what it saw.
        if not path.is_file():
            return b""
        with path.open("rb") as stream:
            packing = _find_packing(stream.peek(10))
            return (_PACKINGS[packing][1](stream) if packing else stream).read(_START_BYTES)
    except _DAMAGE:
        return b""


def peek_text(content: bytes) -> str:
    """The start of a file as text, without what cannot be decoded. It is only for telling the format."""
    return content[:_START_BYTES].decode(find_marked_encoding(content) or "utf-8", "ignore")


def find_marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)


def _find_packing(content: bytes) -> str | None:
    return next((name for name, (magic, _) in _PACKINGS.items() if re.match(magic, content)), None)


def _unpack(stream: io.BufferedIOBase, packed_bytes: int, path: Path, limit_bytes: int) -> bytes:
    """What packs unusually well is measured before it is kept, lest a small file fill the memory."""
    kept = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_size(stream.tell(), path, limit_bytes)
        if stream.tell() <= _USUAL_PACKING * packed_bytes:
            kept.write(chunk)
    if kept.tell() == stream.tell():
        return kept.getvalue()
    stream.seek(0)
    return _read_bounded(stream, path, limit_bytes)


def _read_bounded(stream: io.BufferedIOBase, path: Path, limit_bytes: int) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_size(content.tell() + len(chunk), path, limit_bytes)
        content.write(chunk)
    return content.getvalue()


def _check_size(size_bytes: int, path: Path, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise InputError(f"{path} holds more than the limit of {limit_bytes >> 20:,} MiB; use a smaller file")


def open_text(content: bytes, path: Path) -> io.StringIO:
    return io.StringIO(decode(content, path), newline="")


def decode(content: bytes, path: Path, encoding: str | None = None, option: str | None = None) -> str:
    """Decode text as its byte-order mark says, else as `encoding`, else as UTF-8. Line ends are kept.

    `option` is how the user could name an encoding, if there is a way.
    """
    marked = find_marked_encoding(content)
    name = marked or encoding or "UTF-8"

    def refuse(place: str, problem: str, example: str) -> InputError:
        advice = f", or name its encoding, as in {option} {example}" if option and not marked else ""
        return InputError(f"{place}: {problem}; save the file as UTF-8{advice}")

    try:
        text = content.decode(name)
    except UnicodeDecodeError as error:
        line = _count_lines(error.object[: error.start].decode(name, "replace"))
        raise refuse(
            f"{path}, line {line}", f"this is not {name.removesuffix('-sig')} text", "cp1252"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{option} is {name!r}; give a text encoding, such as cp1252 or gbk") from None
    if "\0" in text:
        line = _count_lines(text[: text.index("\0")])
        raise refuse(f"{path}, line {line}", "a NUL character shows that this is not UTF-8 text", "utf-16-le")
    return text


def _count_lines(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")
