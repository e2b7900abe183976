"""Raw, unscaled rows of a data set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Rows:
    """Some examples: their raw features, and the target of each."""

    # [rows, *input_shape], uint8 or float32, possibly read-only. NaN means missing.
    features: NDArray[Any]
    # [rows]: int32 class numbers, or float32 values.
    targets: NDArray[Any]

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Rows":
        return Rows(self.features[which], self.targets[which])


def measure_lengths(tokens: NDArray[Any]) -> NDArray[np.intp]:
    """For tokens [rows, channels, positions], where each row's attention mask (channel 1) ends."""
    is_used = tokens[:, 1] != 0
    return np.where(is_used.any(axis=1), is_used.shape[1] - is_used[:, ::-1].argmax(axis=1), 0)
