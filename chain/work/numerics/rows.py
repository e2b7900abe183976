"""Raw, unscaled rows of a data set."""

from dataclasses import dataclass
from typing import Any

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
