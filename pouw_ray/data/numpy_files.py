"""NumPy's npy and npz files. Pickled objects in them are never loaded."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.archives import read_member
from pouw_ray.data.arrays import values_of
from pouw_ray.data.cells import list_names, quoted
from pouw_ray.data.limits import check_size
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

_TARGET_NAMES = ("y", "target", "targets", "label", "labels")
_DAMAGE = (ValueError, EOFError, MemoryError, OverflowError, RuntimeError, SyntaxError, TokenError)


@dataclass(frozen=True)
class ArrayFile:
    """The contents of an IDX, NPY or NPZ file: an array of features, and any other arrays by name."""

    source: str
    features: NDArray[Any]
    others: Mapping[str, NDArray[Any]]

    def choose_target(self, wanted: str | None) -> str:
        fitting = [
            name for name, values in self.others.items() if values.shape[:1] == self.features.shape[:1]
        ]
        if wanted is None:
            chosen = fitting if len(fitting) == 1 else [n for n in fitting if n.lower() in _TARGET_NAMES]
        else:
            chosen = [name for name in self.others if name.casefold() == wanted.casefold()]
        if len(chosen) == 1 or wanted in chosen:
            return wanted if wanted in chosen else chosen[0]
        if not fitting:
            raise InputError(
                f"{self.source} has no array with a target for each row; add one, or give --labels"
            )
        raise InputError(
            f"{self.source}: name the array of targets with --target, from {list_names(fitting)}"
        )


def read_npy(stream: IO[bytes], source: str) -> NDArray[Any]:
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except _DAMAGE as error:
        if "pickle" in str(error):
            raise InputError(f"{source} holds Python objects; save numbers or strings instead") from None
        raise InputError(f"{source} is a damaged NumPy file ({quoted(str(error))}); save it again") from None


def read_npz(archive: zipfile.ZipFile, path: Path, wanted: str | None) -> ArrayFile | RawTable:
    """Arrays of one axis and one length are the columns of a table. Otherwise one holds the features."""
    arrays = {name.removesuffix(".npy"): _read_member(archive, name, path) for name in archive.namelist()}
    shapes = {values.shape for values in arrays.values()}
    if wanted is None and len(shapes) == 1 and len(shape := shapes.pop()) == 1:
        check_size(str(path), shape[0], len(arrays))
        columns = [partial(values_of, values) for values in arrays.values()]
        return RawTable(str(path), tuple(arrays), columns, range(1, shape[0] + 1))
    tables = [name for name, values in arrays.items() if values.ndim > 1]
    tables = [name for name in tables if name.lower() not in _TARGET_NAMES] or tables
    if wanted not in arrays and (wanted is not None or len(tables) != 1):
        raise InputError(f"{path}: name the array of features with --sheet, from {list_names([*arrays])}")
    return ArrayFile(str(path), arrays.pop(wanted or tables[0]), arrays)


def _read_member(archive: zipfile.ZipFile, name: str, path: Path) -> NDArray[Any]:
    content = read_member(archive, name, path)
    return read_npy(io.BytesIO(content), f"{path}, array {quoted(name.removesuffix('.npy'))}")
