"""A checkpoint validator who votes on every fork."""

from actors.core import wire
from actors.roles.verifier.role import Verifier
from chain.ledger.types.transactions import CheckpointVote, TransactionBody

_FOLLOW_INTERVAL_MS = 2_000


class DoubleVoter(Verifier):
    """Follows every replica, and gives each the vote that its own fork asks for."""

    def receive(self, sender: bytes, message: wire.Message) -> None:
        context = self.context
        poll = message.head.checkpoint_poll if isinstance(message, wire.View) else None
        if poll and context.node in poll.seats and context.node not in poll.voters:
            vote = context.sign(TransactionBody(CheckpointVote(poll.height, poll.block)))
            context.send([sender], wire.Submit((vote,)))
        # It verifies the blocks of every fork too, as if its own replica had shown them.
        super().receive(self.link.replica if isinstance(message, wire.Candidate) else sender, message)

    def act(self) -> None:
        if self.context.throttle("follow all", _FOLLOW_INTERVAL_MS):
            others = (replica for replica in self.context.setup.replicas if replica != self.link.replica)
            self.context.send(others, wire.Follow(None, (), False))
        super().act()
