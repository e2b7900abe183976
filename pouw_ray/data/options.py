"""What a user may say about a file that would otherwise be ambiguous."""

from collections.abc import Iterable
from typing import Literal

import msgspec

from pouw_ray.data.cells import quoted
from pouw_ray.errors import InputError

Mark = Literal[".", ","]
Names = Iterable[str | int] | str

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARKS: dict[object, Mark] = {".": ".", "point": ".", ",": ",", "comma": ","}


class ReadingOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What the user said about how a file is written, such as its delimiter. None means: detect it."""

    # Further spellings of a missing value.
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Mark | None = None
    # The line of names, from 1. With 0 there is none.
    header: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n\0'):
            raise InputError(f"--delimiter is {quoted(self.delimiter)}; give one character, tab or space")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise InputError(f"--header is {self.header!r}; give a line number, or 0 for no header")


def make_options(
    missing: Names = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> ReadingOptions:
    """Build the options from their values as a user types them, such as "tab" for a delimiter."""
    if decimal is not None and decimal not in _MARKS:
        raise InputError(f"--decimal is {quoted(str(decimal))}; give '.' or ','")
    return ReadingOptions(
        missing=as_names(missing),
        encoding=encoding,
        delimiter=None if delimiter is None else _DELIMITER_NAMES.get(delimiter.lower(), delimiter),
        decimal=_MARKS.get(decimal),
        header=header,
        sheet=None if sheet is None else str(sheet),
    )


def as_names(names: Names | None) -> tuple[str, ...]:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return tuple(str(name).strip() for name in listed if name is not None)
