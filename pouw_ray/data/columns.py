"""Which of a table's columns are the features, and which is the target."""

from dataclasses import dataclass
from difflib import get_close_matches

from pouw_ray.data.cells import is_word, quoted
from pouw_ray.data.layout import Layout
from pouw_ray.data.table import Body, Columns
from pouw_ray.data.targets import Targets
from pouw_ray.errors import InputError

_NAMES_SHOWN = 8
_SUMMARY_LABELS = frozenset(["total", "totals", "grand total", "sum", "mean", "average"])


@dataclass(frozen=True)
class Choice:
    features: list[int]
    target: int | None


def find_target(columns: Columns, target: str | None) -> int:
    """The position of the column that the user named, or numbered from 1. The default is the last."""
    if columns.count < 2:
        raise InputError(
            f"{columns.path} begins with a single column; remove any title, and separate the features and "
            "the target with commas, semicolons or tabs"
        )
    if target is None:
        return columns.count - 1
    position = columns.find(target)
    if position is not None:
        return position
    if columns.names is None:
        if target in map(str, range(1, columns.count + 1)):
            return int(target) - 1
        raise InputError(
            f"{columns.path} has no header with {quoted(target)} in it; "
            f"give --target as a column number from 1 to {columns.count}"
        )
    close = get_close_matches(target, columns.names, n=1)
    advice = f"did you mean {quoted(close[0])}?" if close else f"choose from {_list(list(columns.names))}"
    raise InputError(f"{columns.path} has no column {quoted(target)}; {advice}")


def all_but(target: int, count: int) -> Choice:
    return Choice([position for position in range(count) if position != target], target)


def match_layout(columns: Columns, layout: Layout) -> Choice:
    """Match by name where both the table and the model have names, and otherwise by position."""
    if columns.names is not None and layout.columns is not None:
        found = {name: columns.find(name) for name in layout.columns}
        missing = [name for name, position in found.items() if position is None]
        if missing:
            raise InputError(f"{columns.path} lacks columns that the model needs; add {_list(missing)}")
        target = None if layout.target is None else columns.find(layout.target)
        return Choice([position for position in found.values() if position is not None], target)
    wanted = layout.feature_count
    if columns.count == wanted:
        return Choice(list(range(wanted)), None)
    if columns.count == wanted + 1:
        return all_but(wanted if layout.target_position is None else layout.target_position, columns.count)
    raise InputError(
        f"{columns.path} has {columns.count} columns; give the model's {wanted} features, with or without "
        "the target"
    )


def expected_names(layout: Layout) -> list[str]:
    """The names by which a header is known even if it holds numbers too."""
    return [*(layout.columns or ()), *([layout.target] if layout.target else [])]


def targets_in(columns: Columns, body: Body) -> Targets:
    targets = Targets(
        body.targets, str(columns.path), lambda row: f"{columns.path}, line {body.line_numbers[row]}"
    )
    first, last = body.targets[0], body.targets[-1]
    if columns.names is None and is_word(first) and body.targets.count(first) == 1:
        raise InputError(
            f"{targets.place(0)} may be a header or the only row of the class {quoted(first)}; "
            "if it is a header, name the target with --target, and otherwise add a header"
        )
    if last.casefold().rstrip(":") in _SUMMARY_LABELS and body.targets.count(last) == 1:
        raise InputError(f"{targets.place(-1)}: {quoted(last)} looks like a summary of the rows; remove it")
    return targets


def _list(names: list[str]) -> str:
    shown = ", ".join(map(quoted, names[:_NAMES_SHOWN]))
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN} more"
