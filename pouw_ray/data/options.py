"""What a user may say about a file that would otherwise be ambiguous."""

from collections.abc import Iterable
from typing import Literal, get_args

import msgspec
from msgspec.structs import replace

from pouw_ray.data.cells import quoted
from pouw_ray.errors import InputError

Mark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy", "ymd"]
Names = Iterable[str | int] | str

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DATE_ORDERS: dict[str, DateOrder] = {order: order for order in get_args(DateOrder)}
_MARKS: dict[object, Mark] = {".": ".", "point": ".", ",": ",", "comma": ","}


class FileOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The options that every version of the reader has. Released layouts hold this, so it gains no field."""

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


class ReadingOptions(FileOptions, frozen=True):
    """What is known of how a file is written, such as its delimiter. None means: detect it."""

    # Cells that are ordinary values, although they look like a missing one or the label of a total.
    keep: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    # The code page that was guessed for the training file. It holds for a file that is not Unicode, so
    # that an audit does not depend on a library's guess.
    code_page: str | None = None

    def inherit(self, training: "ReadingOptions") -> "ReadingOptions":
        """Add what carries over from the training file. The rest says only how that one file was saved."""
        missing, keep = (*training.missing, *self.missing), (*training.keep, *self.keep)
        return replace(self, missing=missing, keep=keep, code_page=training.code_page)


def make_options(
    missing: Names = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    keep: Names = (),
    date_order: str | None = None,
) -> ReadingOptions:
    """Build the options from their values as a user types them, such as "tab" for a delimiter."""
    if decimal is not None and decimal not in _MARKS:
        raise InputError(f"--decimal is {quoted(str(decimal))}; give '.' or ','")
    if date_order is not None and date_order.lower() not in _DATE_ORDERS:
        raise InputError(f"--date-order is {quoted(date_order)}; give dmy, mdy or ymd")
    return ReadingOptions(
        missing=as_names(missing),
        encoding=encoding,
        delimiter=None if delimiter is None else _DELIMITER_NAMES.get(delimiter.lower(), delimiter),
        decimal=_MARKS.get(decimal),
        header=header,
        sheet=None if sheet is None else str(sheet),
        keep=as_names(keep),
        date_order=None if date_order is None else _DATE_ORDERS[date_order.lower()],
    )


def as_names(names: Names | None) -> tuple[str, ...]:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return tuple(str(name).strip() for name in listed if name is not None)
