"""Rows to train on, and what they meant in the user's file."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from actors.datasets import load_digits
from chain.work import Rows
from pouw_ray.data.cells import count_of, quoted
from pouw_ray.data.formats import Reader
from pouw_ray.data.layout import Kind, Layout
from pouw_ray.data.legacy import read_as_trained
from pouw_ray.data.matching import list_expected_names
from pouw_ray.data.options import Names, as_names, make_options
from pouw_ray.data.raw import RawData
from pouw_ray.data.raw.opening import is_for_text, is_json_of_texts, is_plain_text, read_raw, take_texts
from pouw_ray.data.raw.tables import interpret_texts
from pouw_ray.data.reading import TableReading, interpret, read_again
from pouw_ray.data.sources import open_source, take_arrays, take_frame
from pouw_ray.data.survey import NamedColumns
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

FilePath = str | PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Examples to train on: their features and targets, and what those meant in the user's file.

    The rows are unscaled, and in the order of their source. Make one with `read`, `from_frame`,
    `from_arrays` or `from_texts`. Texts and images have no `rows` or `layout` of their own, since those
    depend on the pretrained model that they are given to.
    """

    rows: Rows
    layout: Layout
    # The file that the targets came from, if they had one of their own.
    labels_path: Path | None = None
    # What was left out or assumed, a line each.
    notes: tuple[str, ...] = ()
    # The texts or images, if that is what the data is.
    raw: RawData | None = None
    _given: NDArray[Any] | None = None
    # Reads the file of a table again, for its text.
    _read_text: Callable[[], RawData] | None = None

    def __len__(self) -> int:
        return len(self.rows.targets)

    def __repr__(self) -> str:
        return f"<Dataset: {self.summary}>"

    @property
    def summary(self) -> str:
        """What was understood, in one line."""
        if self.raw is not None:
            return self.raw.summary
        layout = self.layout
        features = count_of(len(layout.encodings) or layout.feature_count, "feature")
        if len(layout.input_shape) > 1:
            features = f"images of {'x'.join(map(str, layout.input_shape))}"
        target = f" of {quoted(layout.target)}" if layout.target else ""
        if not layout.target and layout.target_position is not None:
            target = f" of column {layout.target_position + 1}"
        classes = f" into {len(layout.labels):,} classes" if layout.labels else ""
        return f"{count_of(len(self), 'row')}, {features}; {layout.kind}{target}{classes}"

    @property
    def raw_features(self) -> NDArray[Any]:
        """The features as a user's own module takes them: in the shape of their array, and integers as int32.

        Bytes stay bytes. In `rows`, other integers are float32, and images have their channels first.
        """
        given = self.rows.features if self._given is None else self._given
        if given.dtype.kind not in "iu" or given.dtype == np.uint8:
            return given
        if not -(1 << 31) <= int(given.min()) <= int(given.max()) < 1 << 31:
            raise InputError(
                "the features have integers beyond 32 bits; number them from 0, or make them floats"
            )
        return given.astype(np.int32, copy=False)

    def read_as_text(self) -> RawData:
        """The data as a pretrained model reads it. A table that was read for its numbers is read again."""
        if self.raw is not None:
            return self.raw
        if self._read_text is None:
            raise InputError(
                "the model takes text, and the data was read as numbers; use Dataset.from_texts, or name a "
                "frame's column with text="
            )
        return self._read_text()

    @classmethod
    def read(
        cls,
        path: FilePath,
        target: str | int | None = None,
        labels: FilePath | None = None,
        *,
        text: Names | bool | None = None,
        kind: Kind | None = None,
        ignore: Names = (),
        categorical: Names = (),
        missing: Names = (),
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: int | None = None,
        sheet: str | int | None = None,
        keep: Names = (),
        dates: bool = False,
        date_order: str | None = None,
    ) -> Self:
        """Read a CSV, TSV, JSON Lines, ARFF, libsvm, Parquet, xlsx, NPZ, NPY or IDX file, plain or packed.

        A pretrained model also takes plain text, or a folder of images with a subfolder for each class.

        Columns go by name, or by number from 1. Whatever is not given is detected, or asked for by an
        InputError if it cannot be told.

        Args:
            target: The column or array to predict. By default it is the last column.
            labels: The file of targets for an IDX or NPY file. By default it is the one beside it.
            text: The column of text for a pretrained model, or two for a pair, or True to have it guessed.
            kind: "classification" or "regression".
            ignore: Columns to leave out.
            categorical: Columns to treat as categories, such as numeric codes.
            missing: Further spellings of a missing value, such as -999.
            encoding: The code page of text that is not Unicode.
            delimiter: The character between cells.
            decimal: The decimal mark, "." or ",".
            header: The number of the line that names the columns, or 0 if none does.
            sheet: The worksheet of a workbook, the table in a ZIP archive, or the features in an NPZ file.
            keep: Cells that are ordinary values, although they look missing or like a total, such as NA.
            dates: Whether to make features of dates and times, which are otherwise left out.
            date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
        """
        options = make_options(missing, encoding, delimiter, decimal, header, sheet, keep, date_order)
        wishes = _make_wishes(target, ignore, categorical, dates)
        path, columns = Path(path), _name_texts(text)
        read_text = partial(read_raw, path, columns, wishes, options, kind)
        if labels is None and (columns or text is True or path.is_dir()):
            return cls._of_raw(read_text())
        # Whatever can be read as a table of numbers and categories is one, so text comes second.
        table = None
        try:
            source = open_source(path, labels, wishes.target, options, Reader())
            table = source.features if isinstance(source.features, RawTable) else None
            if table is None or not is_json_of_texts(table):
                return cls._of(interpret(source, wishes, options, kind), source.labels_path, read_text)
        except InputError as error:
            if not is_plain_text(path, wishes, options) and not (table and is_for_text(table, wishes, error)):
                raise
        return cls._of_raw(read_text())

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        target: str | int | None = None,
        *,
        text: Names | bool | None = None,
        kind: Kind | None = None,
        ignore: Names = (),
        categorical: Names = (),
        missing: Names = (),
        keep: Names = (),
        dates: bool = False,
        date_order: str | None = None,
    ) -> Self:
        """Copy a pandas or Polars DataFrame, or an Arrow table. The arguments are those of `read`."""
        wishes = _make_wishes(target, ignore, categorical, dates)
        options = make_options(missing, keep=keep, date_order=date_order)
        source, columns = take_frame(frame), _name_texts(text)
        assert isinstance(source.features, RawTable)
        if not columns and text is not True:
            try:
                return cls._of(interpret(source, wishes, options, kind))
            except InputError as error:
                if not is_for_text(source.features, wishes, error):
                    raise
        return cls._of_raw(interpret_texts(source.features, columns, wishes, options, kind))

    @classmethod
    def from_texts(
        cls,
        texts: Iterable[str] | Iterable[Sequence[str]],
        targets: ArrayLike | None = None,
        *,
        kind: Kind | None = None,
    ) -> Self:
        """Copy texts, or pairs of them, for a pretrained model.

        Without targets they train a language model, and a pair is a prompt and its answer.
        """
        return cls._of_raw(take_texts(texts, targets, kind))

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
        keep: Names = (),
        dates: bool = False,
        date_order: str | None = None,
    ) -> Self:
        """Copy NumPy arrays, tensors, or a DataFrame and a Series. NaN is a missing value."""
        wishes = _make_wishes(None, ignore, categorical, dates)
        options = make_options(missing, keep=keep, date_order=date_order)
        return cls._of(interpret(take_arrays(features, targets), wishes, options, kind))

    @classmethod
    def digits(cls) -> Self:
        """The UCI handwritten digits (Alpaydin and Kaynak, CC BY 4.0): 1,797 images of 1x8x8 pixels."""
        rows = load_digits()
        return cls.from_arrays(rows.features, rows.targets)

    @classmethod
    def read_like(cls, path: FilePath, layout: Layout, labels: FilePath | None = None) -> Self:
        """Read a training file again, as the layout says that it was read."""

        def read(reader: Reader) -> tuple[TableReading, Path | None]:
            names = list_expected_names(layout)
            source = open_source(Path(path), labels, layout.target, layout.options, reader, names)
            return read_again(source, layout, reader), source.labels_path

        return cls._of(*read_as_trained(layout, read))

    @classmethod
    def _of(
        cls,
        reading: TableReading,
        labels_path: Path | None = None,
        read_text: Callable[[], RawData] | None = None,
    ) -> Self:
        return cls(reading.rows, reading.layout, labels_path, reading.notes, None, reading.given, read_text)

    @classmethod
    def _of_raw(cls, raw: RawData) -> Self:
        return cast(Self, _RawDataset(raw))


class _RawDataset(Dataset):
    """Texts or images that no model has yet turned into rows."""

    raw: RawData

    def __init__(self, raw: RawData) -> None:
        vars(self).update(raw=raw, notes=raw.notes)

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def rows(self) -> Rows:
        raise self._refuse()

    @property
    def layout(self) -> Layout:
        raise self._refuse()

    def _refuse(self) -> InputError:
        layout = self.raw.layout
        example = "sentence-transformers/all-MiniLM-L6-v2"
        if layout.format == "images":
            example = "google/vit-base-patch16-224"
        elif layout.objective == "language_model":
            example = "distilbert/distilgpt2"
        return InputError(
            f"{self.raw.source} has {self.raw.contents}, which only a pretrained model can learn from; "
            f"name one, as in --model {example}"
        )


def _name_texts(text: Names | bool | None) -> tuple[str, ...]:
    return () if isinstance(text, bool) else as_names(text)


def _make_wishes(target: str | int | None, ignore: Names, categorical: Names, dates: bool) -> NamedColumns:
    return NamedColumns(
        None if target is None else str(target).strip(), as_names(ignore), as_names(categorical), dates
    )
