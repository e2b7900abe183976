"""Writing for people and for programs. Users' own text is never taken as markup."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text


def show(*parts: RenderableType) -> None:
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)
    for part in parts:
        console.print(part, soft_wrap=isinstance(part, str))


def tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def report(as_json: bool, value: object, *parts: RenderableType) -> None:
    if as_json:
        print(json.dumps(value, indent=2))
    else:
        show(*parts)


def format_value(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.4f}".rstrip("0").rstrip(".")
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {format_value(item)}" for key, item in value.items())
    return "".join(
        char if char.isprintable() else "\N{REPLACEMENT CHARACTER}"
        for char in str("" if value is None else value)
    )


def format_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def make_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    rows = list(rows)
    table = Table(box=None, pad_edge=False, header_style="bold")
    for place, heading in enumerate(headings):
        is_number = any(
            isinstance(row[place], int | float) and not isinstance(row[place], bool) for row in rows
        )
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(format_value(cell)) for cell in row))
    return table


def make_list(items: Mapping[str, Any]) -> Table:
    table = Table(box=None, pad_edge=False, show_header=False)
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, value in items.items():
        table.add_row(name, Text(format_value(value)))
    return table
