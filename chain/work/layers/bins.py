"""The piecewise-linear encoding of a table's columns, which lets a perceptron find thresholds as trees do.

The idea is from Gorishniy, Rubachev and Babenko, "On Embeddings for Numerical Features in Tabular Deep
Learning" (2022). `model/binning.py` fits the bins and computes them.
"""

from typing import Annotated, Any

from msgspec import Meta

from chain.errors import Reason, require
from chain.work.layers.base import BaseLayer, Shape, describe_shape

MAX_BINS = 255
MAX_BINNED_COLUMNS = 4096
# In PyTorch the encoding is a dense matrix of bins by columns, and the model's file holds all of it.
MAX_BIN_MATRIX = 1 << 24
# A column has many bins, and a height of 1 would start the next layer with too much noise.
RAMP_HEIGHT = 0.25


class QuantileBins(BaseLayer, frozen=True, tag="quantile_bins"):
    """Gives one value for each bin of each column: a ramp across the bin, and flat on both sides of it.

    It can only be the first layer, and it trains nothing. The task fixes how many bins a column has, and so
    the model's size and price. Their edges are fitted to the training rows, once the chain has drawn those.
    """

    counts: Annotated[
        tuple[Annotated[int, Meta(ge=1, le=MAX_BINS)], ...], Meta(min_length=1, max_length=MAX_BINNED_COLUMNS)
    ]

    @property
    def width(self) -> int:
        return sum(self.counts)

    def output_shape(self, shape: Shape) -> Shape:
        detail = f"needs a flat row of {len(self.counts)} but gets {describe_shape(shape)}"
        require(tuple(shape) == (len(self.counts),), Reason.BAD_TRAINING_CONFIG, detail)
        is_small = self.width * len(self.counts) <= MAX_BIN_MATRIX
        require(is_small, Reason.BAD_TRAINING_CONFIG, "has too many bins for so many columns; lower bins")
        return (self.width,)

    def to_torch(self, nn: Any, shape: Shape) -> Any:
        """The ramps' lines. A Hardtanh must follow, to flatten their ends."""
        return nn.Linear(shape[0], self.width)
