"""The one place where a user's file is opened, unpacked and decoded."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from pouw_ray.errors import InputError

_CHUNK_BYTES = 1 << 20
_START_BYTES = 1 << 16
_USUAL_PACKING = 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_content(path: Path, limit_bytes: int) -> bytes:
    """The file's bytes, unpacked if it is gzipped. The limit holds both before and after unpacking."""
    try:
        _check_size(path.stat().st_size, path, limit_bytes)
        with path.open("rb") as stream:
            content = _read_bounded(stream, path, limit_bytes)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return _unpack(content, path, limit_bytes)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip file; copy it again") from None


def read_start(path: Path) -> bytes:
    """Enough of a file to tell its format, unpacked if it is gzipped. Nothing if it cannot be read."""
    try:
        # A look into a pipe would take away what it saw.
        if not path.is_file():
            return b""
        with path.open("rb") as stream:
            is_packed = stream.peek(2).startswith(b"\x1f\x8b")
            return (gzip.GzipFile(fileobj=stream) if is_packed else stream).read(_START_BYTES)
    except (OSError, EOFError, zlib.error):
        return b""


def peek_text(content: bytes) -> str:
    """The start of a file as text, without what cannot be decoded. It is only for telling the format."""
    return content[:_START_BYTES].decode(_find_marked_encoding(content) or "utf-8", "ignore")


def _find_marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)


def _unpack(content: bytes, path: Path, limit_bytes: int) -> bytes:
    """Unpack gzip.

    What packs unusually well is measured before it is kept, so that a small file cannot fill the memory.
    """
    stream = gzip.GzipFile(fileobj=io.BytesIO(content))
    kept = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_size(stream.tell(), path, limit_bytes)
        if stream.tell() <= _USUAL_PACKING * len(content):
            kept.write(chunk)
    if kept.tell() == stream.tell():
        return kept.getvalue()
    stream.rewind()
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


def open_text(
    content: bytes, path: Path, encoding: str | None = None, option: str | None = None
) -> io.TextIOWrapper:
    """Decode text as its byte-order mark says, else as `encoding`, else as UTF-8. Line ends are kept.

    A code page is never guessed. `option` is how the user could name one, if there is a way.
    """
    marked = _find_marked_encoding(content)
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
    return io.TextIOWrapper(io.BytesIO(content), name, newline="")


def _count_lines(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")
