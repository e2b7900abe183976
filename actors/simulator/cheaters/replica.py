"""A replica that brings a chain of its own."""

from collections.abc import Sequence

from actors.core import wire
from actors.roles.replica.role import Replica
from chain.ledger.types.block import VerifiedBlock


class LongRangeForker(Replica):
    """Honest until its operator hands it a fork, mined in private with keys that once held seats."""

    def release(self, fork: Sequence[VerifiedBlock]) -> None:
        self.context.send(self.context.setup.replicas, wire.Blocks.of(fork))
