"""IDX, the format of MNIST: a type, the extents, then big-endian values."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.errors import InputError

_ELEMENTS = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def is_idx(content: bytes) -> bool:
    return len(content) >= 4 and content[:2] == b"\0\0" and content[2] in _ELEMENTS


def read_idx(content: bytes, path: Path) -> NDArray[Any]:
    element, axes = np.dtype(_ELEMENTS[content[2]]), content[3]
    if not 1 <= axes <= 3:
        raise InputError(f"{path} has {axes} axes, and IDX files of 1 to 3 are read; use Dataset.from_arrays")
    start = 4 + 4 * axes
    shape = [int.from_bytes(content[offset : offset + 4], "big") for offset in range(4, start, 4)]
    expected = start + math.prod(shape) * element.itemsize
    if len(content) != expected:
        raise InputError(
            f"{path} holds {len(content):,} bytes where its IDX header implies {expected:,}; copy it again"
        )
    if 0 in shape:
        raise InputError(f"{path} holds no values; give a file with data in it")
    return np.frombuffer(content, element, offset=start).reshape(shape).astype(element.newbyteorder("="))


def find_labels(images: Path) -> Path:
    """The labels beside a file of images, by MNIST's naming, whichever of the two is gzipped."""
    name = images.name.replace("images-idx3", "labels-idx1").replace("images.idx3", "labels.idx1")
    if name != images.name:
        plain = name.removesuffix(".gz")
        for candidate in map(images.with_name, (name, plain, f"{plain}.gz")):
            if candidate.is_file():
                return candidate
    raise InputError(f"no file of labels was found beside {images}; name it with --labels")
