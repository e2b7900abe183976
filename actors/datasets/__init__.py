"""The data that ships with the package, for the standing task and the demo. See CREDITS.md."""

import gzip
from importlib.resources import files

import numpy as np

from chain.work import Rows


def load_digits() -> Rows:
    """The UCI handwritten digits: 1,797 images of 1x8x8 pixels from 0 to 16, each with its digit."""
    lines = gzip.decompress(files(__name__).joinpath("digits.csv.gz").read_bytes()).decode().splitlines()
    table = np.loadtxt(lines, dtype=np.uint8, delimiter=",")
    return Rows(table[:, :-1].reshape(-1, 1, 8, 8).copy(), table[:, -1].astype(np.int32))
