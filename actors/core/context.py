"""All that a role has of the outside world. Nothing here does I/O: it collects what the runtime is to do."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from actors.core.links import LinkEffect
from actors.core.weights import BaseWeightStore, MemoryWeights
from actors.core.wire import Checkpoint, Message, pack
from chain.codec import Record
from chain.crypto.keys import Keys
from chain.crypto.signed import Signed, sign
from chain.ledger.state.ledger import Rulebook
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.records import ChainHead
from chain.ledger.versions import RULEBOOK
from chain.storage import Overlay, ReadableStore
from chain.task.spec.pricing import TicketLimits

Body = TypeVar("Body", bound=Record)

# While no blocks come, roles ask after each other this many times less often.
IDLE_SLOWDOWN = 4
_IDLE_AFTER_MS = 10_000
_NEVER_MS = 1 << 62
_PACKET_CACHE_BYTES = 256 << 20


@dataclass(frozen=True)
class RoleSetup:
    """What a runtime hands to a role when it builds it."""

    keys: Keys
    genesis: Genesis
    store: ReadableStore
    # The IDs of the replicas that this node may follow, or that are its peers if it is one itself.
    replicas: tuple[bytes, ...]
    # The standing task's data. It ships with the package, so nobody has to serve it.
    standing_fragments: tuple[bytes, ...]
    has_gpu: bool = False
    # What this node's tickets state, if its operator takes fewer tasks than others do, or more.
    limits: TicketLimits | None = None
    # The rules that this node's release knows. The simulator gives nodes other ones, to rehearse an upgrade.
    rulebook: Rulebook = RULEBOOK
    weights: BaseWeightStore = field(default_factory=MemoryWeights)
    # The ID of this site's gateway, if the network has other owners.
    gateway: bytes | None = None
    # Where a replica with an empty store may start, in place of the genesis block.
    checkpoint: Checkpoint | None = None


@dataclass(frozen=True)
class Send:
    """A request to the runtime to send one packet to these nodes."""

    to: tuple[bytes, ...]
    packet: bytes


@dataclass(frozen=True)
class Gossip:
    """A replica's request to the runtime to send one packet to all other replicas."""

    packet: bytes


@dataclass(frozen=True)
class CachePacket:
    """A request to the runtime to keep a packet ready for sending many times, or with None to drop it.

    On Ray the cache is the object store, so a large packet is signed and stored only once.
    """

    key: bytes
    packet: bytes | None


@dataclass(frozen=True)
class SendCached:
    """A request to the runtime to send a packet that an earlier `CachePacket` stored."""

    to: bytes
    key: bytes


Effect = Send | Gossip | CachePacket | SendCached | LinkEffect


@dataclass(frozen=True)
class StepResult:
    """What one step asks of the runtime: writes to the store, packets to send, and when to step again.

    Nothing is sent until the disk has all writes so far. Otherwise a role could sign something, lose power
    and forget it, and then lose its stake by signing something else.
    """

    writes: Mapping[bytes, bytes | None]
    effects: list[Effect]
    wake_ms: int

    @property
    def must_sync(self) -> bool:
        """What has not left the node binds it to nothing, so a miner's iterations share one sync."""
        return bool(self.effects)


class Context:
    """A role's identity, store and time, and the writes and packets that its present step has queued."""

    def __init__(self, setup: RoleSetup) -> None:
        self.setup, self.keys, self.node = setup, setup.keys, setup.keys.node
        self.genesis, self.network = setup.genesis, setup.genesis.hash
        # A role runs only the newest rules that it knows, even while the chain has yet to upgrade to them.
        self.rules = setup.rulebook.current
        self.params = self.rules.amend_params(setup.genesis.params)
        self.store = Overlay(setup.store)
        self.weights = setup.weights
        # The weights that this role has asked for. It stores no others, or anyone could fill its disk.
        self.wanted_weights: set[bytes] = set()
        self.now_ms = 0
        self._effects: list[Effect] = []
        self._wake_ms = _NEVER_MS
        self._attempts: dict[Hashable, tuple[int, int]] = {}
        self._cached: dict[bytes, int] = {}

    def take_result(self) -> StepResult:
        output = StepResult(self.store.writes, self._effects, self._wake_ms)
        self.store.writes, self._effects, self._wake_ms = {}, [], _NEVER_MS
        return output

    def sign(self, body: Body) -> Signed[Body]:
        return sign(self.keys, self.network, body)

    def send(self, to: Iterable[bytes], message: Message) -> None:
        if others := tuple(node for node in to if node != self.node):
            self._effects.append(Send(others, pack(self.keys, self.network, message)))

    def request(self, effect: Effect) -> None:
        """Queue an effect as it is. A gateway passes on packets that others have signed."""
        self._effects.append(effect)

    def gossip(self, message: Message) -> None:
        self._effects.append(Gossip(pack(self.keys, self.network, message)))

    def cache_packet(self, key: bytes, message: Message) -> None:
        packet = pack(self.keys, self.network, message)
        while self._cached and sum(self._cached.values()) + len(packet) > _PACKET_CACHE_BYTES:
            self.evict_packets(next(iter(self._cached)))
        self._cached[key] = len(packet)
        self._effects.append(CachePacket(key, packet))

    def is_cached(self, key: bytes) -> bool:
        return key in self._cached

    def send_cached(self, to: bytes, key: bytes) -> None:
        self._effects.append(SendCached(to, key))

    def evict_packets(self, prefix: bytes) -> None:
        for key in [key for key in self._cached if key.startswith(prefix)]:
            del self._cached[key]
            self._effects.append(CachePacket(key, None))

    def erase(self, prefix: bytes) -> None:
        self.store.writes.update(dict.fromkeys([key for key, _ in self.store.scan(prefix)]))

    def wake_at(self, time_ms: int) -> None:
        """Ask for another step by this time.

        The next step forgets it, so a role that still waits asks again.
        """
        self._wake_ms = min(self._wake_ms, time_ms)

    def has_reached(self, time_ms: int) -> bool:
        """Whether this time has come. If not, the role is woken when it does."""
        if self.now_ms < time_ms:
            self.wake_at(time_ms)
        return self.now_ms >= time_ms

    def throttle(self, what: Hashable, interval_ms: int) -> int:
        """Pace a repeated action, as in `if context.throttle("ask", 500): ...`.

        It returns 0 if the last attempt at `what` is less than `interval_ms` old, and otherwise the number of
        this attempt, from 1. Either way the role is woken when the next one is due.
        """
        count, next_ms = self._attempts.get(what, (0, 0))
        if not self.has_reached(next_ms):
            return 0
        if len(self._attempts) % 1_024 == 1_023:
            self._attempts = {key: value for key, value in self._attempts.items() if value[1] > self.now_ms}
        self._attempts[what] = (count + 1, self.now_ms + interval_ms)
        self.wake_at(self.now_ms + interval_ms)
        return count + 1


def is_idle(context: Context, head: ChainHead) -> bool:
    return context.now_ms > head.tip.time_ms + _IDLE_AFTER_MS
