"""Rows to train on, and what they meant in the user's file."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from actors.datasets import load_digits
from chain.work import Rows
from pouw_ray.data.cells import count_of, quoted
from pouw_ray.data.layout import Kind, Layout
from pouw_ray.data.matching import list_expected_names
from pouw_ray.data.options import Names, as_names, make_options
from pouw_ray.data.reading import TableReading, interpret, read_again
from pouw_ray.data.sources import open_source, take_arrays, take_frame
from pouw_ray.data.survey import NamedColumns

FilePath = str | PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Examples to train on: their features and targets, and what those meant in the user's file.

    The rows are unscaled, and in the order of their source. Make one with `read`, `from_frame` or
    `from_arrays`.
    """

    rows: Rows
    layout: Layout
    # The file that the targets came from, if they had one of their own.
    labels_path: Path | None = None
    # What was left out or assumed, a line each.
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows.targets)

    def __repr__(self) -> str:
        return f"<Dataset: {self.summary}>"

    @property
    def summary(self) -> str:
        """What was understood, in one line."""
        layout = self.layout
        features = count_of(len(layout.encodings) or layout.feature_count, "feature")
        if len(layout.input_shape) > 1:
            features = f"images of {'x'.join(map(str, layout.input_shape))}"
        target = f" of {quoted(layout.target)}" if layout.target else ""
        if not layout.target and layout.target_position is not None:
            target = f" of column {layout.target_position + 1}"
        classes = f" into {len(layout.labels):,} classes" if layout.labels else ""
        return f"{count_of(len(self), 'row')}, {features}; {layout.kind}{target}{classes}"

    @classmethod
    def read(
        cls,
        path: FilePath,
        target: str | int | None = None,
        labels: FilePath | None = None,
        *,
        kind: Kind | None = None,
        ignore: Names = (),
        categorical: Names = (),
        missing: Names = (),
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: int | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Read a CSV, TSV, Parquet, xlsx, NPZ, NPY or IDX file, plain or gzipped.

        Columns go by name, or by number from 1. Whatever is not given is detected, or asked for by an
        InputError if it cannot be told.

        Args:
            target: The column or array to predict. By default it is the last column.
            labels: The file of targets for an IDX or NPY file. By default it is the one beside it.
            kind: "classification" or "regression".
            ignore: Columns to leave out.
            categorical: Columns to treat as categories, such as numeric codes.
            missing: Further spellings of a missing value, such as -999.
            encoding: The code page of text that is not Unicode.
            delimiter: The character between cells.
            decimal: The decimal mark, "." or ",".
            header: The number of the line that names the columns, or 0 if none does.
            sheet: The worksheet of a workbook, or the array of features in an NPZ file.
        """
        options = make_options(missing, encoding, delimiter, decimal, header, sheet)
        wishes = _make_wishes(target, ignore, categorical)
        source = open_source(Path(path), labels, wishes.target, options)
        return cls._of(interpret(source, wishes, options, kind), source.labels_path)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        target: str | int | None = None,
        *,
        kind: Kind | None = None,
        ignore: Names = (),
        categorical: Names = (),
        missing: Names = (),
    ) -> Self:
        """Copy a pandas or Polars DataFrame, or an Arrow table. The arguments are those of `read`."""
        wishes = _make_wishes(target, ignore, categorical)
        return cls._of(interpret(take_frame(frame), wishes, make_options(missing), kind))

    @classmethod
    def from_arrays(
        cls,
        features: ArrayLike,
        targets: ArrayLike,
        *,
        kind: Kind | None = None,
        ignore: Names = (),
        categorical: Names = (),
        missing: Names = (),
    ) -> Self:
        """Copy NumPy arrays, tensors, or a DataFrame and a Series. NaN is a missing value."""
        wishes = _make_wishes(None, ignore, categorical)
        return cls._of(interpret(take_arrays(features, targets), wishes, make_options(missing), kind))

    @classmethod
    def digits(cls) -> Self:
        """The UCI handwritten digits (Alpaydin and Kaynak, CC BY 4.0): 1,797 images of 1x8x8 pixels."""
        rows = load_digits()
        return cls.from_arrays(rows.features, rows.targets)

    @classmethod
    def read_like(cls, path: FilePath, layout: Layout, labels: FilePath | None = None) -> Self:
        """Read a training file again, as the layout says that it was read."""
        source = open_source(Path(path), labels, layout.target, layout.options, list_expected_names(layout))
        return cls(read_again(source, layout), layout, source.labels_path)

    @classmethod
    def _of(cls, reading: TableReading, labels_path: Path | None = None) -> Self:
        return cls(reading.rows, reading.layout, labels_path, reading.notes)


def _make_wishes(target: str | int | None, ignore: Names, categorical: Names) -> NamedColumns:
    return NamedColumns(
        None if target is None else str(target).strip(), as_names(ignore), as_names(categorical)
    )
