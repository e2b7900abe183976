"""`pouw inspect`: what was understood of a data set, column by column."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pouw_ray.data import Dataset
from pouw_ray.data.cells import printable
from pouw_ray.data.layout import DateEncoding
from pouw_ray.data.raw import Chats, Completions, Images, RawData, Texts

Description = dict[str, Any]

_COLUMNS_SHOWN = 40
_CATEGORIES_SHOWN = 6
_LONGEST_TEXT = 40


def describe(dataset: Dataset) -> Description:
    """Plain values, ready for JSON. Columns are in the order of the file; images count as one."""
    if dataset.raw is not None:
        return _describe_raw(dataset.raw)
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


def _describe_raw(data: RawData) -> Description:
    """Texts and images have no shape until a model is chosen."""
    layout, columns = data.layout, _describe_contents(data)
    if data.targets is not None:
        columns.append(_head(None, layout.target, "target") | _describe_targets(layout.labels, data.targets))
    return {
        "summary": data.summary,
        "rows": len(data),
        "kind": layout.objective,
        "input_shape": None,
        "target": layout.target,
        "labels": None if layout.labels is None else list(layout.labels),
        "columns": columns,
        "notes": [*data.notes, "this data is for a pretrained model, which `pouw train` takes as --model"],
    }


def _describe_contents(data: RawData) -> list[Description]:
    names, target = data.layout.columns, data.layout.target
    if isinstance(data, Texts):
        columns = zip(names, zip(*data.texts, strict=True), strict=True)
        return [_describe_texts(name, "feature", texts) for name, texts in columns]
    if isinstance(data, Completions):
        prompts = _describe_texts(", ".join(names), "feature", data.prompts)
        return [prompts, _describe_texts(target, "target", data.answers)]
    if isinstance(data, Chats):
        by_role: dict[tuple[str, str], list[str]] = {}
        for turn in (turn for chat in data.chats for turn in chat):
            by_role.setdefault((turn.role, "target" if turn.is_answer else "feature"), []).append(
                turn.content
            )
        return [_describe_texts(name, role, texts) for (name, role), texts in by_role.items()]
    if isinstance(data, Images):
        formats = Counter(path.suffix[1:].lower() for path in data.paths)
        return [_head(None, None, "feature") | {"type": "image", "counts": dict(formats)}]
    return [_describe_texts(None, "target", [data.show(0)])]


def _describe_texts(name: str | None, role: str, texts: Sequence[str]) -> Description:
    lengths = _describe_numbers(np.array([len(text) for text in texts]))
    more = {"type": "text", "missing": texts.count(""), "example": _shorten(texts[0])}
    return _head(None, name, role) | lengths | more


def _describe_columns(dataset: Dataset) -> list[Description]:
    layout, features = dataset.layout, dataset.rows.features
    target = _head(layout.target_position, layout.target, "target") | _describe_targets(
        layout.labels, dataset.rows.targets
    )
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
        if isinstance(encoding, DateEncoding):
            missing = int(np.isnan(block[:, 0]).sum())
            columns.append(head | {"type": "date", "missing": missing, "parts": list(encoding.parts)})
        elif encoding.categories is None:
            columns.append(head | _describe_numbers(block))
        else:
            columns.append(head | _describe_categories(block, encoding.categories))
    return sorted([*columns, target], key=lambda column: column["number"] or np.inf)


def _head(position: int | None, name: str | None, role: str) -> Description:
    return {"number": None if position is None else position + 1, "name": name, "role": role}


def _describe_targets(labels: tuple[str, ...] | None, targets: NDArray[Any]) -> Description:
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
    if column["type"] == "text":
        lengths = " to ".join(dict.fromkeys(f"{column[end]:,.0f}" for end in ("min", "max")))
        return f"{lengths} characters: {column['example']}"
    if column["type"] == "date":
        return ", ".join(column["parts"])
    if column.get("mean") is not None:
        return f"{column['min']:.7g} to {column['max']:.7g}, mean {column['mean']:.6g}"
    counts = sorted(column.get("counts", {}).items(), key=lambda item: -item[1])
    shown = ", ".join(f"{_shorten(name)} ({count:,})" for name, count in counts[:_CATEGORIES_SHOWN])
    return (
        shown if len(counts) <= _CATEGORIES_SHOWN else f"{shown} and {len(counts) - _CATEGORIES_SHOWN:,} more"
    )


def _shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."
