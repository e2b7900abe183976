"""A few replicas that pass packets to each other at once, and a chain with checkpoints for them."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from actors.core import wire
from actors.core.context import Gossip, RoleSetup
from actors.roles.replica.pruning import PruneOrder, PruneReport
from actors.roles.replica.role import Replica
from actors.simulator.disk import MemoryStore
from chain.crypto.keys import Keys
from chain.ledger.types import transactions as tx
from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, KEYS, START_MS, list_ids, make_nodes
from tests.chain.ledger.kit import Chain

(GATEWAY,) = make_nodes("gateway", 1)
FAR = make_nodes("far replica", 3)
FOR_EVER_MS = 1 << 62


def grow(chain: Chain, blocks: int) -> Chain:
    """With every poll answered."""
    for _ in range(blocks):
        poll = chain.head.checkpoint_poll
        seats = dict.fromkeys(poll.seats) if poll else ()
        chain.mine(*(chain.sign(KEYS[node], tx.CheckpointVote(poll.height, poll.block)) for node in seats))
    return chain


@cache
def _make_history() -> tuple[Chain, bytes]:
    chain = grow(Chain(checkpoint_blocks=4, checkpoint_depth_blocks=1), 2)
    task = steps.post(chain)
    chain.mine(chain.sign(CLIENT, tx.RevokeTask(task), outputs=[tx.Output(CLIENT.node, steps.FEE // 2)]))
    return grow(chain, 18 - chain.height), task


def make_history() -> tuple[Chain, bytes]:
    """18 blocks, of which 16 are final, and a task of `CLIENT`'s that closed early on."""
    chain, task = _make_history()
    return chain.fork(), task


class Replicas:
    """`said` holds every message that a replica has sent, with its sender and its recipient."""

    def __init__(self, chain: Chain) -> None:
        self.genesis, self.now_ms = chain.genesis, START_MS + 3_600_000
        self.roles: dict[bytes, Replica] = {}
        self.links: dict[bytes, tuple[bytes, ...]] = {}
        self.said: list[tuple[bytes, bytes, wire.Message]] = []
        self.tamper: Callable[[bytes, wire.Message], wire.Message | None] = lambda sender, message: message

    def start(self, keys: Keys, peers=(), disk=None, checkpoint=None) -> MemoryStore:
        disk, own = disk or MemoryStore(), tuple(list_ids(peers or [keys]))
        setup = RoleSetup(keys, self.genesis, disk, own, (), gateway=GATEWAY.node, checkpoint=checkpoint)
        self.roles[keys.node] = Replica(setup)
        self.order(keys, lambda replica: None)
        return disk

    def feed(self, keys: Keys, chain: Chain) -> None:
        new = [it for it in chain.blocks if it.block.height > self.height(keys)]
        self.order(keys, lambda replica: list(map(replica.add_verified, new)))

    def link(self, keys: Keys, *others: Keys) -> None:
        self.links[keys.node] = tuple(list_ids(others))
        for other in others:
            self.links[other.node] = (*self.links.get(other.node, ()), keys.node)
        self.run(1)

    def height(self, keys: Keys) -> int:
        return self.roles[keys.node].chain.head.tip.height

    def heard(self, recipient: Keys, kind: type) -> list:
        return [message for _, to, message in self.said if to == recipient.node and isinstance(message, kind)]

    def prune(self, keys: Keys, since_ms=FOR_EVER_MS, nodes=(), wallets=()) -> list[PruneReport]:
        order, reports = PruneOrder(since_ms, tuple(list_ids(nodes)), tuple(list_ids(wallets))), []
        while not (reports and reports[-1].is_done):
            reports.append(self.order(keys, lambda replica: replica.prune(order)))
        return reports

    def order(self, keys: Keys, order: Callable[[Replica], object]):
        replica = self.roles[keys.node]
        answer, result = replica.command(self.now_ms, lambda: order(replica))
        self._carry(replica, result)
        return answer

    def tell(self, keys: Keys, sender: Keys, *messages: wire.Message) -> None:
        replica = self.roles[keys.node]
        packets = [wire.pack(sender, self.genesis.hash, message) for message in messages]
        self._carry(replica, replica.handle(self.now_ms, packets))

    def run(self, seconds: int) -> None:
        for _ in range(seconds):
            self.now_ms += 1_000
            for node in self.roles:
                self.tell(KEYS[node], GATEWAY, wire.Neighbours(self.links.get(node, ())))

    def _carry(self, replica: Replica, result) -> None:
        steps = deque([(replica, result)])
        while steps:
            replica, result = steps.popleft()
            setup = replica.context.setup
            setup.store.commit(result.writes)
            for effect in result.effects:
                sender, message = wire.unpack(self.genesis.hash, effect.packet)
                message = self.tamper(sender, message)
                peers = [node for node in setup.replicas if node != sender]
                for node in (peers if isinstance(effect, Gossip) else effect.to) if message else ():
                    self.said.append((sender, node, message))
                    if target := self.roles.get(node):
                        result = target.handle(
                            self.now_ms, [wire.pack(KEYS[sender], self.genesis.hash, message)]
                        )
                        target.context.setup.store.commit(result.writes)
                        steps.append((target, replace(result, writes={})))
