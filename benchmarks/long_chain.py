"""A long chain under the `wan` preset, as a quiet network would leave it.

The tests' kit makes it, so signatures, beacons, DKGs and votes are real, and only the training is left out.
A replica replays no training either.
"""

import tempfile
from pathlib import Path

from msgspec.structs import replace

from actors.simulator.disk import MemoryStore
from chain.codec import decode_stored, encode
from chain.ledger.rules.tasks.standing import list_serving, list_terms
from chain.ledger.transition import apply_block
from chain.ledger.types.block import Block, VerifiedBlock
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.transactions import CheckpointVote, Transaction
from chain.params import COIN, WAN
from tests.chain.ledger import cast, steps
from tests.chain.ledger.kit import PARAMS, Chain

_HOLDERS = {
    "miner": cast.MINERS,
    "supervisor": cast.SUPERVISORS,
    "verifier": cast.VERIFIERS,
    "evaluator": cast.EVALUATORS,
}
_TICKETS_EACH = 8


class _QuietNetwork(Chain):
    """Its state is sorted and its coins are not added up at each block, so it does not slow down."""

    def __init__(self, genesis: Genesis) -> None:
        super().__init__(genesis=genesis)
        self.disk = MemoryStore()
        self.disk.commit(self.state.writes)
        self.state = self.disk  # type: ignore[assignment]

    def add(self, block: Block) -> Block:
        self.disk.commit(apply_block(self.rulebook, self.genesis, self.disk, block).writes)
        self.approval = self.verification(block.hash)
        self.blocks.append(VerifiedBlock(block, self.approval))
        return block

    def grow(self) -> None:
        term = list_serving(list_terms(self.open_ledger().state))[-1]
        transactions = [*self._vote(), *self._make_keys(), *self._buy_tickets()]
        if self.height % 4 == 0:
            transactions.append(self.transfer(cast.ALICE, cast.BOB, COIN // 100, fee=1_000))
        self.mine(*transactions, task=term.id, miner=cast.KEYS[term.terms.miners[0]])

    def _vote(self) -> list[Transaction]:
        if (poll := self.head.checkpoint_poll) is None:
            return []
        vote = CheckpointVote(poll.height, poll.block)
        return [self.sign(cast.KEYS[node], vote) for node in dict.fromkeys(poll.seats)]

    def _make_keys(self) -> list[Transaction]:
        for term in list_terms(self.disk):
            if term.dkg_round:
                return (steps.list_successes if term.dkg_round.deals else steps.list_deals)(self, term.id)
        return []

    def _buy_tickets(self) -> list[Transaction]:
        if self.height % 32 != 1:
            return []
        lacks = (
            (keys, role, _TICKETS_EACH - len(self.tickets(keys)))
            for role, holders in _HOLDERS.items()
            for keys in holders
        )
        return [steps.buy(self, keys, role, count) for keys, role, count in lacks if count > 0]


def load_chain(length: int) -> tuple[Genesis, list[bytes]]:
    """The encoded blocks. They are kept in the temporary folder: delete the file after a change of rules."""
    genesis = cast.found_network(replace(WAN, batch_bytes_per_nonce=PARAMS.batch_bytes_per_nonce))
    path = Path(tempfile.gettempdir()) / f"pouw-chain-{genesis.hash.hex()[:12]}-{length}"
    if not path.exists():
        network = _QuietNetwork(genesis)
        while network.height < length:
            network.grow()
        path.write_bytes(encode(list(map(encode, network.blocks))))
    return genesis, decode_stored(list[bytes], path.read_bytes())
