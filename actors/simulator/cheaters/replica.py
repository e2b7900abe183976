"""A replica that brings a chain of its own."""

from collections.abc import Sequence

from actors import wire
from actors.replica.role import Replica


class LongRangeForker(Replica):
    """Honest until its operator hands it a fork, mined in private with keys that once held seats."""

    def release(self, fork: Sequence[wire.VerifiedBlock]) -> None:
        self.context.send(self.context.setup.replicas, wire.Blocks(tuple(fork)))
