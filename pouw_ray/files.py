"""The one place where a user's file is opened, unpacked and decoded."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from pouw_ray.errors import InputError

_CHUNK_BYTES = 1 << 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_content(path: Path, limit_bytes: int) -> bytes:
    """The file's bytes, unpacked if it is gzipped. The limit holds both before and after unpacking."""
    try:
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
        return _read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), path, limit_bytes)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip file; copy it again") from None


def _read_bounded(stream: io.BufferedIOBase, path: Path, limit_bytes: int) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        if content.tell() + len(chunk) > limit_bytes:
            raise InputError(
                f"{path} holds more than the limit of {limit_bytes >> 20:,} MiB; use a smaller file"
            )
        content.write(chunk)
    return content.getvalue()


def open_text(content: bytes, path: Path) -> io.TextIOWrapper:
    """UTF-8, or what a byte-order mark says. A code page is never guessed. Line ends are left as they are."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        is_binary = "\0" in content.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
        line = 1 + len(re.findall(r"\r\n?|\n", before))
        raise InputError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    if is_binary:
        raise InputError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
