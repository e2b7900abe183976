"""Where the features and the targets of training data come from."""

from collections.abc import Collection
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pouw_ray.data.arrays import as_array, table_of
from pouw_ray.data.cells import quoted
from pouw_ray.data.formats import Reader
from pouw_ray.data.frames import is_frame, read_frame
from pouw_ray.data.idx import find_labels
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError


@dataclass(frozen=True, eq=False)
class DataSource:
    """Training data as it was loaded from a file, a frame or arrays, before its columns are interpreted."""

    name: str
    features: RawTable | NDArray[Any]
    # None if they are a column of the table of features.
    targets: NDArray[Any] | None = None
    # What messages call the targets, and the array's own name if it has one.
    targets_source: str = "the targets"
    target_name: str | None = None
    labels_path: Path | None = None

    def tabulate_targets(self, rows: int) -> RawTable:
        if self.targets is None:
            raise InputError(f"{self.name} has no target column; give the file that the model was trained on")
        if self.targets.shape not in ((rows,), (rows, 1)):
            raise InputError(
                f"{self.targets_source}: the shape is {self.targets.shape}; give one target for each of "
                f"{rows:,} rows"
            )
        return table_of(self.targets.reshape(rows, 1), self.targets_source)


def open_source(
    path: Path,
    labels: str | PathLike[str] | None,
    target: str | None,
    options: ReadingOptions,
    reader: Reader,
    expected_names: Collection[str] = (),
) -> DataSource:
    content = reader.read(path, options, expected_names or ([target] if target else []))
    if isinstance(content, RawTable):
        if labels is not None:
            raise InputError(f"{path} is a table and holds its own targets; use --target instead of --labels")
        return DataSource(str(path), content)
    if content.others and labels is None:
        name = content.choose_target(target)
        return DataSource(
            str(path), content.features, content.others[name], f"{path}, array {quoted(name)}", name
        )
    if target is not None:
        raise InputError(f"{path} holds one array and no columns; use --labels instead of --target")
    labels_path = find_labels(path) if labels is None else Path(labels)
    targets = reader.read(labels_path, ReadingOptions())
    if isinstance(targets, RawTable):
        raise InputError(
            f"{labels_path} is not an IDX or NPY file; --labels takes the labels of {path} as one"
        )
    return DataSource(str(path), content.features, targets.features, str(labels_path), None, labels_path)


def take_frame(frame: Any) -> DataSource:
    return DataSource("the frame", read_frame(frame, "the frame"))


def take_arrays(features: Any, targets: Any) -> DataSource:
    name = "the features"
    content = read_frame(features, name) if is_frame(features) else as_array(features, name)
    return DataSource(name, content, as_array(targets, "the targets"))
