"""One replica, driven by hand."""

from actors.core import wire
from actors.core.context import Gossip, RoleSetup, Send
from actors.roles.replica.role import Replica
from actors.roles.replica.verify import hash_state
from actors.simulator.disk import MemoryStore
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.ledger.types.block import Block
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.transactions import BlockClaim, Transaction
from chain.ledger.versions import RULEBOOK
from tests.chain.ledger.cast import ALICE, KEYS, REPLICAS, START_MS, list_ids
from tests.chain.ledger.kit import Chain

PEER = REPLICAS[1]
GOSSIP = "gossip"


class Bench:
    def __init__(self, genesis: Genesis, disk=None, keys: Keys = REPLICAS[0], rulebook=RULEBOOK) -> None:
        self.disk, self.network = disk or MemoryStore(), genesis.hash
        self.replica = Replica(
            RoleSetup(keys, genesis, self.disk, tuple(list_ids(REPLICAS)), (), rulebook=rulebook)
        )
        self.now_ms = START_MS + 3_600_000
        self.step()

    @classmethod
    def following(cls, chain: Chain) -> "Bench":
        bench = cls(chain.genesis)
        bench.sync(chain)
        return bench

    @property
    def tip(self) -> bytes:
        return self.replica.chain.head.tip.hash

    @property
    def waiting(self) -> list[Transaction]:
        return self.replica.mempool.list_transactions()

    def agrees_with(self, chain: Chain) -> bool:
        return hash_state(self.disk) == hash_state(chain.state)

    def step(self, *packets: bytes) -> None:
        """`said` then holds what the replica sent, with each recipient."""
        output = self.replica.handle(self.now_ms, packets)
        self.disk.commit(output.writes)
        self.said = []
        for effect in output.effects:
            assert isinstance(effect, Send | Gossip)
            recipients = [KEYS[node] for node in effect.to] if isinstance(effect, Send) else [GOSSIP]
            self.said += [(to, wire.unpack(self.network, effect.packet)[1]) for to in recipients]

    def heard(self, recipient: Keys | str, kind: type) -> list:
        return [message for to, message in self.said if to == recipient and isinstance(message, kind)]

    def tell(self, sender: Keys, *messages: wire.Message) -> None:
        self.step(*(wire.pack(sender, self.network, message) for message in messages))

    def submit(self, *transactions: Transaction, sender: Keys = ALICE) -> None:
        self.tell(sender, wire.Submit(transactions))

    def offer(self, block: Block, claimant: Keys | None = None) -> None:
        claim = sign(claimant or KEYS[block.miner], self.network, BlockClaim(block.header, block.work))
        self.tell(KEYS[block.miner], wire.NewBlock(claim, block.transactions))

    def sync(self, chain: Chain) -> None:
        self.tell(PEER, wire.Blocks.of(chain.blocks))

    def mine_template(self, chain: Chain, **options) -> Block:
        """On a chain with the same tip. The coinbase is the one that the template calls for."""
        transactions, reward = self.replica.mempool.fill_block()
        chain.approval = ()
        block = chain.mine(*transactions, reward=reward, **options)
        self.tell(PEER, wire.Blocks.of((chain.blocks[-1],)))
        assert self.tip == block.hash
        return block
