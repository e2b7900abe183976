"""Finding validators who vote for two forks. A replica sees both votes when a partition heals."""

from collections.abc import Iterable, Iterator

from chain.crypto.signed import Signed
from chain.errors import Invalid
from chain.ledger.rules.checkpoints import compute_release_height
from chain.ledger.state.tables import height_key
from chain.ledger.types.records import CheckpointPoll
from chain.ledger.types.transactions import CheckpointVote, ReportDoubleVote, Transaction, TransactionBody
from chain.params import Params
from chain.storage import Overlay, Table

# By height and validator: the block that it voted for, and its signature. A vote may never reach a block, and
# a partition may outlast a restart, so they are stored.
SEEN_VOTES = Table(b"W", tuple[bytes, bytes])


class DoubleVoteWatch:
    """Keeps the votes cast in this replica's own polls, and compares every other vote with them."""

    def __init__(self, network: bytes, params: Params, store: Overlay) -> None:
        self._network, self._params, self._store = network, params, store

    def find_reports(
        self, poll: CheckpointPoll | None, transactions: Iterable[Transaction]
    ) -> Iterator[ReportDoubleVote]:
        """`poll` is the tip's. The transactions are unchecked, so the ledger may refuse a report."""
        for transaction in transactions:
            vote, validator = transaction.body.payload, transaction.signer
            if not isinstance(vote, CheckpointVote):
                continue
            seen = SEEN_VOTES.get(self._store, height_key(vote.height) + validator)
            if seen is None:
                self._keep(poll, vote, validator, transaction.signature)
            elif seen[0] != vote.block:
                first = CheckpointVote(vote.height, seen[0])
                yield ReportDoubleVote(validator, first, seen[1], vote, transaction.signature)

    def _keep(
        self, poll: CheckpointPoll | None, vote: CheckpointVote, validator: bytes, signature: bytes
    ) -> None:
        """Only a seat's true vote, so that nobody can fill the store, or hide a vote behind a forged one."""
        if poll is None or poll.height != vote.height or validator not in poll.seats:
            return
        try:
            Signed(TransactionBody(vote), validator, signature).check(self._network)
        except Invalid:
            return
        SEEN_VOTES.put(self._store, height_key(vote.height) + validator, (vote.block, signature))
        for key in SEEN_VOTES.list_keys(self._store):
            if compute_release_height(self._params, int.from_bytes(key[:4], "big")) > poll.height:
                break
            SEEN_VOTES.delete(self._store, key)
