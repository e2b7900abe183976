"""The class that a script subclasses to make a miner cheat."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray


class CheatingMiner:
    """A miner that is honest until a subclass overrides one of its three hooks or two switches.

    Give the subclass itself to `simulate` or `Network.start`, as in `roles={"miner-2": MyCheater}`. It
    cheats only in clients' tasks, and keeps the standing task going like any other miner.

    Each iteration begins with `forge_update`. If that returns None, the miner trains on what `change_batch`
    returns, and announces what `change_update` returns. `iteration` counts this miner's own iterations
    from 0. The arrays that a hook is given are copies, which it may change.

    An update is two flat arrays of one length: the `indices` of the weights that it moves, each at most once
    and in any order, and their `signs`. A sign is that of the gradient, so +1 lowers a weight and -1 raises
    it. The miner's own copy of the model takes in its peers' updates and its true ones, never its false ones.

    An instance is made, without arguments, for each run of a task and again after a restart. It may keep
    what it likes on `self`.
    """

    # Whether it sends auditors the evidence for the iterations that they pick.
    answers_audits: ClassVar[bool] = True
    # Whether it claims the blocks that its iterations win. A claim makes verifiers replay that iteration.
    claims_blocks: ClassVar[bool] = True

    # These two are set before `__init__` runs.
    # How many weights are trained. Every index of an update is below it.
    parameter_count: int
    # Seeded by the node and the task, so that one seed of the simulator still gives one trace.
    random: np.random.Generator

    def forge_update(
        self, iteration: int, peer_indices: NDArray[np.int64], peer_signs: NDArray[np.int64]
    ) -> tuple[ArrayLike, ArrayLike] | None:
        """Return `(indices, signs)` to announce them without training, or None to train.

        The arguments are the latest update from any peer. They are empty until one has come.
        """
        return None

    def change_batch(self, iteration: int, batch: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """Return the batch to train on. It is called once for each batch of an iteration.

        `batch` holds the unscaled `"inputs"` and the `"targets"`, and the first axis of each array is the
        rows. Return every key that it has, with the same shape of row and with 1 row up to as many as it had.
        """
        return batch

    def change_update(
        self, iteration: int, indices: NDArray[np.int64], signs: NDArray[np.int64]
    ) -> tuple[ArrayLike, ArrayLike]:
        """Return the `(indices, signs)` to announce in place of those that training gave."""
        return indices, signs
