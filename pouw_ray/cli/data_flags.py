"""The flags that say how to read a data file, declared once for every command that reads one."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pouw_ray.cli import options as opt

if TYPE_CHECKING:
    from pouw_ray.data import Dataset

Command = Callable[..., None]


@dataclass(frozen=True)
class DataFlags:
    """Each field is a flag, and a keyword of `Dataset.read`."""

    target: Annotated[
        str | None, Option(metavar="COLUMN", help="The column to predict. By default the last.")
    ] = None
    labels: opt.Labels = None
    text: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="The column of text for a pretrained model. Give it twice for a pair."),
    ] = None
    kind: Annotated[
        str | None, Option(help="classification or regression. By default the target decides.")
    ] = None
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column to leave out. May be repeated.")
    ] = None
    categorical: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column of numbers that are categories. May be repeated."),
    ] = None
    dates: Annotated[
        bool, Option("--dates", help="Make features of dates and times, instead of leaving them out.")
    ] = False
    missing: Annotated[
        list[str] | None, Option(help="A further spelling of a missing value. May be repeated.")
    ] = None
    keep: Annotated[
        list[str] | None,
        Option(help="A cell that only looks missing or like a total, such as the class NA. May be repeated."),
    ] = None
    date_order: Annotated[str | None, Option(help="dmy, mdy or ymd, for dates such as 01/02/24.")] = None
    encoding: Annotated[
        str | None, Option(help="The text encoding, such as cp1251, if it is guessed wrongly.")
    ] = None
    delimiter: Annotated[str | None, Option(help="The character between cells, or 'tab' or 'space'.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: '.' or ','.")] = None
    header: Annotated[
        int | None, Option(metavar="LINE", help="The line that names the columns, or 0 if none does.")
    ] = None
    sheet: Annotated[
        str | None, Option(help="The worksheet of a workbook, or the file in a ZIP archive.")
    ] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}

    def read(self, data: Path) -> "Dataset":
        from pouw_ray.data import Dataset

        return Dataset.read(data, **self.given)


_ALL = [field.name for field in fields(DataFlags)]
# These say what the columns mean. The others say only how the file is written.
_ABOUT_COLUMNS = ("target", "labels", "text", "kind", "ignore", "categorical", "dates")
# `--help` lists these where the command has its `flags`, and the rarer ones after the command's own.
_COMMON = ("target", "labels", "text")


def with_data_flags(command: Command) -> Command:
    """Give a command every flag of `DataFlags`. It receives them as its parameter `flags`."""
    return _splice(command, _ALL)


def with_format_flags(command: Command) -> Command:
    """As `with_data_flags`, for a command that knows from a result what the columns mean."""
    return _splice(command, [name for name in _ALL if name not in _ABOUT_COLUMNS])


def _splice(command: Command, names: Sequence[str]) -> Command:
    """Typer makes a flag of each parameter in a signature, so show it one with the fields spelled out."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = DataFlags(**{name: arguments.pop(name) for name in names})
        command(flags=flags, **arguments)

    declared, own = inspect.signature(DataFlags).parameters, inspect.signature(command).parameters
    parameters, place = list(own.values()), list(own).index("flags")
    parameters[place : place + 1] = [declared[name] for name in names if name in _COMMON]
    parameters += [declared[name] for name in names if name not in _COMMON]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
