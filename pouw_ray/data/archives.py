"""ZIP archives: workbooks and NPZ files are such, and any other may hold one table."""

import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from pouw_ray.data.cells import fold, list_names, quoted
from pouw_ray.data.limits import check_unpacked_size
from pouw_ray.errors import InputError

ZIP_MAGIC = b"PK\x03\x04"
# What comes with a table, from its publisher or from the system that packed it.
_CLUTTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.|thumbs\.db$|desktop\.ini$)|/$")
_PAPERS = re.compile(
    r"(?i)(^|/)(index$|read.?me|licen[cs]e|metadata)|descr|\.(names|info|md|pdf|docx?|html?|png|jpg)$"
)
_DAMAGE = (zipfile.BadZipFile, ValueError, NotImplementedError, zlib.error, lzma.LZMAError, EOFError, OSError)


def open_archive(content: bytes, path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except _DAMAGE:
        raise _refuse_damage(path) from None
    # No member yields more than the size that it declares.
    check_unpacked_size(str(path), sum(member.file_size for member in archive.infolist()))
    return archive


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def choose_member(archive: zipfile.ZipFile, path: Path, wanted: str | None) -> tuple[str, bool]:
    """The name of the table, and whether `wanted` chose it. If not, that may name a sheet within it."""
    names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
    if "mimetype" in names or "[Content_Types].xml" in names:
        raise InputError(f"{path} is a document, but no xlsx workbook; save it as xlsx or CSV")
    spellings = {name: (name, PurePosixPath(name).name, PurePosixPath(name).stem) for name in names}
    chosen = [name for name in names if wanted and fold(wanted) in map(fold, spellings[name])]
    tables = chosen or [name for name in names if not _PAPERS.search(name)]
    if len(tables) > 1:
        raise InputError(
            f"{path} holds the files {list_names(tables)}; choose one with --sheet, or unpack it"
        )
    if not tables:
        raise InputError(f"{path} is a ZIP archive with no table in it; if it holds images, unpack it")
    return tables[0], bool(chosen)


def read_member(archive: zipfile.ZipFile, name: str, path: Path) -> bytes:
    if archive.getinfo(name).flag_bits & 1:
        raise InputError(f"{path} has a password on {quoted(name)}; unpack it first")
    try:
        return archive.read(name)
    except _DAMAGE:
        raise _refuse_damage(path) from None


def _refuse_damage(path: Path) -> InputError:
    return InputError(f"{path} is a damaged or incomplete ZIP archive; copy it again")
