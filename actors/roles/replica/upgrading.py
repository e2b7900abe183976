"""A replica whose release has newer rules than its chain: it gathers the votes that make an UPGRADE."""

from actors.core.context import Context
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.ledger.rules.checkpoints import has_quorum
from chain.ledger.rules.tasks.standing import list_terms
from chain.ledger.rules.upgrade import activate_rules, draw_upgrade_seats
from chain.ledger.state.ledger import Ledger
from chain.ledger.types.transactions import Transaction, TransactionBody, Upgrade, UpgradeVote


class PendingUpgrade:
    """The upgrade that the tip's child must carry. It is good until the tip moves."""

    def __init__(self, context: Context, ledger: Ledger) -> None:
        """`ledger` is a fresh one on the tip."""
        self._context, self._params = context, ledger.params
        self._wanted = UpgradeVote(context.rules.version, ledger.head.tip.hash)
        self._votes: dict[bytes, Signed[UpgradeVote]] = {}
        self.seats = draw_upgrade_seats(ledger)
        # None until a quorum has voted. No block can be mined without it.
        self.transaction: Transaction | None = None
        activate_rules(ledger, context.rules)
        self.terms = tuple(list_terms(ledger.state))

    def has_vote(self, vote_id: bytes) -> bool:
        return any(vote.id == vote_id for vote in self._votes.values())

    def add_vote(self, vote: Signed[UpgradeVote]) -> None:
        """A vote beyond the quorum is taken too, so that it goes on to sites that may lack another."""
        require(vote.body == self._wanted and vote.signer in self.seats, Reason.NOT_ASKED)
        vote.check(self._context.network)
        self._votes[vote.signer] = vote
        if self.transaction is None and has_quorum(self._params, self.seats, self._votes):
            upgrade = Upgrade(self._wanted.version, self._wanted.parent, tuple(self._votes.values()))
            self.transaction = self._context.sign(TransactionBody(upgrade))


def find_pending_upgrade(context: Context) -> PendingUpgrade | None:
    """None once the chain runs this release's rules."""
    ledger = Ledger(context.setup.rulebook, context.genesis, context.store)
    return None if ledger.rules is context.rules else PendingUpgrade(context, ledger)
