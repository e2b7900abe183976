import struct
from pathlib import Path

import pytest

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def idx():
    def encode(values):
        code = {"uint8": 0x08, "int16": 0x0B, "float32": 0x0D}[values.dtype.name]
        header = struct.pack(f">HBB{values.ndim}I", 0, code, values.ndim, *values.shape)
        return header + values.astype(values.dtype.newbyteorder(">")).tobytes()

    return encode


@pytest.fixture(scope="session")
def fashion_mnist():
    if not FASHION_MNIST.is_dir():
        pytest.skip("Debian's package dataset-fashion-mnist is not installed")
    return FASHION_MNIST
