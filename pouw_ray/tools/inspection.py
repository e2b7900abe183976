"""`pouw inspect`: what was understood of a data set, column by column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pouw_ray.data import Dataset
from pouw_ray.data.cells import printable

Description = dict[str, Any]

_COLUMNS_SHOWN = 40
_CATEGORIES_SHOWN = 6
_LONGEST_TEXT = 40


def describe(dataset: Dataset) -> Description:
    """Plain values, ready for JSON. Columns are in the order of the file; images count as one."""
    layout = dataset.layout
    return {
        "summary": dataset.summary,
        "rows": len(dataset),
        "kind": layout.kind,
        "input_shape": list(layout.input_shape),
        "target": layout.target,
        "labels": None if layout.labels is None else list(layout.labels),
        "columns": _describe_columns(dataset),
        "notes": list(dataset.notes),
    }


def render(description: Mapping[str, Any]) -> RenderableType:
    table = Table("Column", "Role", "Type", "Missing", "Values", box=box.SIMPLE_HEAD)
    table.columns[3].justify = "right"
    columns = description["columns"]
    shown = [*columns[:_COLUMNS_SHOWN], *(c for c in columns[_COLUMNS_SHOWN:] if c["role"] == "target")]
    for column in shown:
        name = _shorten(column["name"] or str(column["number"] or "-"))
        missing = f"{column['missing']:,}" if column.get("missing") else ""
        cells = (name, column["role"], column["type"], missing, _spell_values(column))
        style = {"target": "bold", "left out": "dim"}.get(column["role"])
        table.add_row(*(Text(printable(cell)) for cell in cells), style=style)
    notes = list(description["notes"])
    if len(shown) < len(columns):
        notes.append(f"--json lists all {len(columns):,} columns")
    summary = Text(printable(description["summary"]), style="bold")
    return Group(summary, table, *(Text(f"Note: {printable(note)}") for note in notes))


def _describe_columns(dataset: Dataset) -> list[Description]:
    layout, features = dataset.layout, dataset.rows.features
    target = _head(layout.target_position, layout.target, "target") | _describe_targets(dataset)
    if len(layout.input_shape) > 1:
        return [_head(None, None, "feature") | _describe_numbers(features) | {"type": "image"}, target]
    columns = [
        _head(each.position, each.name, "left out") | {"type": each.reason} for each in layout.left_out
    ]
    start = 0
    for index, (at, encoding) in enumerate(
        zip(layout.feature_positions, layout.column_encodings, strict=True)
    ):
        block, start = features[:, start : start + encoding.width], start + encoding.width
        head = _head(at, layout.columns[index] if layout.columns else None, "feature")
        if encoding.categories is None:
            columns.append(head | _describe_numbers(block))
        else:
            columns.append(head | _describe_categories(block, encoding.categories))
    return sorted([*columns, target], key=lambda column: column["number"] or np.inf)


def _head(position: int | None, name: str | None, role: str) -> Description:
    return {"number": None if position is None else position + 1, "name": name, "role": role}


def _describe_targets(dataset: Dataset) -> Description:
    labels, targets = dataset.layout.labels, dataset.rows.targets
    if labels is None:
        return _describe_numbers(targets)
    counts = np.bincount(targets, minlength=len(labels)).tolist()
    return {"type": "class", "missing": 0, "counts": dict(zip(labels, counts, strict=True))}


def _describe_numbers(values: NDArray[Any]) -> Description:
    is_missing = np.isnan(values)
    known = values[~is_missing] if is_missing.any() else values
    figures = (known.min(), known.mean(dtype=np.float64), known.max()) if known.size else (None,) * 3
    rounded = (None if figure is None else float(f"{figure:.7g}") for figure in figures)
    return {
        "type": "number",
        "missing": int(is_missing.sum()),
        **dict(zip(("min", "mean", "max"), rounded, strict=True)),
    }


def _describe_categories(indicators: NDArray[Any], categories: tuple[str, ...]) -> Description:
    counts = dict(zip(categories, (indicators == 1).sum(axis=0).tolist(), strict=True))
    counts.pop("", None)
    return {"type": "category", "missing": len(indicators) - sum(counts.values()), "counts": counts}


def _spell_values(column: Mapping[str, Any]) -> str:
    if column.get("mean") is not None:
        return f"{column['min']:.7g} to {column['max']:.7g}, mean {column['mean']:.6g}"
    counts = sorted(column.get("counts", {}).items(), key=lambda item: -item[1])
    shown = ", ".join(f"{_shorten(name)} ({count:,})" for name, count in counts[:_CATEGORIES_SHOWN])
    return (
        shown if len(counts) <= _CATEGORIES_SHOWN else f"{shown} and {len(counts) - _CATEGORIES_SHOWN:,} more"
    )


def _shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."
