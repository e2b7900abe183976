"""Rows to train on, and what they meant in the user's file."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from actors.datasets import load_digits
from chain.work.rows import Rows
from pouw_ray.data.arrays import as_array, features_of, targets_of
from pouw_ray.data.columns import all_but, expected_names, find_target, match_layout, targets_in
from pouw_ray.data.formats import read_file
from pouw_ray.data.idx import find_labels
from pouw_ray.data.layout import Kind, Layout, as_model_input
from pouw_ray.data.table import Columns, Table
from pouw_ray.data.targets import Targets
from pouw_ray.errors import InputError

FilePath = str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Unscaled rows in the order of their file. Make one with `read`, `from_arrays` or `digits`."""

    rows: Rows = field(repr=False)
    layout: Layout
    labels_path: Path | None = None

    def __len__(self) -> int:
        return len(self.rows.targets)

    @classmethod
    def read(
        cls,
        path: FilePath,
        target: str | None = None,
        labels: FilePath | None = None,
        *,
        kind: Kind | None = None,
    ) -> Self:
        """Read a CSV or IDX file, plain or gzipped.

        `target` names a CSV file's target column, by default the last. `labels` is an IDX file's file of
        labels, by default the one beside it. `kind` is inferred from the targets unless it is given.
        """
        _check_kind(kind)
        path = Path(path)
        content = read_file(path)
        if isinstance(content, Table):
            _refuse_labels(path, labels)
            return cls._from_table(content, None if target is None else str(target).strip(), kind)
        if target is not None:
            raise InputError(f"{path} is an IDX file and has no columns; use --labels instead of --target")
        features = features_of(content, str(path))
        labels_path, targets = _read_labels(path, labels, len(features))
        return cls._from_features(features, targets, kind, labels_path)

    @classmethod
    def from_arrays(cls, features: ArrayLike, targets: ArrayLike, *, kind: Kind | None = None) -> Self:
        """Copy NumPy arrays or tensors. Images with several channels are (rows, channels, height, width)."""
        _check_kind(kind)
        values = features_of(as_array(features, "the features"), "the features")
        column = targets_of(as_array(targets, "the targets"), len(values), "the targets")
        return cls._from_features(values, column, kind, None)

    @classmethod
    def digits(cls) -> Self:
        """The UCI handwritten digits (Alpaydin and Kaynak, CC BY 4.0): 1,797 images of 1x8x8 pixels."""
        rows = load_digits()
        return cls.from_arrays(rows.features, rows.targets)

    @classmethod
    def read_like(cls, path: FilePath, layout: Layout, labels: FilePath | None = None) -> Self:
        """Read a training file again. The layout decides everything, and nothing is inferred."""
        path, labels_path = Path(path), None
        content = read_file(path)
        if isinstance(content, Table):
            _refuse_labels(path, labels)
            features, targets = _match_table(content, layout)
        else:
            features = features_of(content, str(path))
            labels_path, targets = _read_labels(path, labels, len(features))
        rows = Rows(as_model_input(features, layout, str(path)), targets.encode(layout.labels))
        return cls(rows, layout, labels_path)

    @classmethod
    def _from_table(cls, table: Table, target: str | None, kind: Kind | None) -> Self:
        columns = Columns(table, [target] if target else [])
        position = find_target(columns, target)
        chosen = all_but(position, columns.count).features
        body = columns.read(chosen, position)
        targets = targets_in(columns, body)
        layout = Layout(
            input_shape=(len(chosen),),
            element="float32",
            labels=targets.find_labels(kind),
            columns=None if columns.names is None else tuple(columns.names[at] for at in chosen),
            target=None if columns.names is None else columns.names[position],
            target_position=position,
        )
        return cls(Rows(body.features, targets.encode(layout.labels)), layout)

    @classmethod
    def _from_features(
        cls, features: NDArray[Any], targets: Targets, kind: Kind | None, labels_path: Path | None
    ) -> Self:
        labels = targets.find_labels(kind)
        layout = Layout(features.shape[1:], "uint8" if features.dtype == np.uint8 else "float32", labels)
        return cls(Rows(features, targets.encode(labels)), layout, labels_path)


def _match_table(table: Table, layout: Layout) -> tuple[NDArray[Any], Targets]:
    columns = Columns(table, expected_names(layout))
    choice = match_layout(columns, layout)
    if choice.target is None:
        raise InputError(f"{table.path} has no target column; give the file that the model was trained on")
    body = columns.read(choice.features, choice.target)
    return body.features, targets_in(columns, body)


def _read_labels(images: Path, labels: FilePath | None, rows: int) -> tuple[Path, Targets]:
    path = find_labels(images) if labels is None else Path(labels)
    content = read_file(path)
    if isinstance(content, Table):
        raise InputError(f"{path} is not an IDX file; --labels takes the IDX labels of {images}")
    return path, targets_of(content, rows, str(path))


def _refuse_labels(path: Path, labels: FilePath | None) -> None:
    if labels is not None:
        raise InputError(f"{path} is a table and holds its own targets; use --target instead of --labels")


def _check_kind(kind: Kind | None) -> None:
    if kind not in (None, *get_args(Kind)):
        raise InputError(f"kind is {kind!r}; use 'classification' or 'regression'")
