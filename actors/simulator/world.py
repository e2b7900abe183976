"""The event loop that stands in for Ray, the network and the clock."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from random import Random
from typing import TypeVar

from blake3 import blake3

from actors.core.context import CachePacket, Effect, Gossip, RoleSetup, Send, SendCached, StepResult
from actors.core.links import Dial, HangUp, LinkEffect, SendFrame
from actors.core.role import Role
from actors.core.weights import MemoryWeights
from actors.core.wire import HEAD_BYTES
from actors.roles.catalogue import ROLES, NodeCounts, find_role, is_durable
from actors.roles.founding import STANDING_SUPERVISORS, cut_standing_data, make_genesis, name_ceremony
from actors.simulator.disk import MemoryStore
from chain.crypto.dkg import make_deal
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.errors import UpgradeNeededError
from chain.ledger.state.ledger import Rulebook
from chain.ledger.versions import RULEBOOK
from chain.params import LOCAL, Params
from chain.task.spec.pricing import TicketLimits

T = TypeVar("T")
R = TypeVar("R", bound=Role)

START_MS = 1_800_000_000_000
STEP_MS = 4


@dataclass
class NetworkConditions:
    """What the network does to each packet. Uneven delays reorder them."""

    delay_ms: tuple[int, int] = (1, 5)
    loss: float = 0.0
    duplication: float = 0.0


@dataclass(eq=False)
class Host:
    """One simulated machine with one node on it. A crash takes its role, packets and unsynced writes."""

    name: str
    keys: Keys
    make_role: Callable[[RoleSetup], Role]
    disk: MemoryStore = field(default_factory=MemoryStore)
    # Each host is a machine of its own, so weights have to travel.
    weights: MemoryWeights = field(default_factory=MemoryWeights)
    role: Role | None = None
    packet_cache: dict[bytes, bytes] = field(default_factory=dict)
    inbox: list[bytes] = field(default_factory=list)
    # When its next step is due, and until when it is busy with the last one.
    step_ms: int | None = None
    free_ms: int = 0
    # Hosts hear only those on their own side of a partition.
    side: int = 0
    # The release that is installed on it. A change takes effect when its role next starts.
    rulebook: Rulebook = RULEBOOK
    # How many times as long as other hosts it takes for an iteration.
    slowness: int = 1
    # Its owner, in a world of several sites, and that owner's replicas.
    site: str = ""
    replicas: tuple[bytes, ...] = ()
    # Why its role has stopped by itself, if it has.
    error: str = ""


class World:
    """A newly founded network of hosts, and the queue of timed events that drives them.

    Time jumps from one event to the next, and every key and every delay follows from the seed.
    """

    def __init__(
        self,
        seed: int,
        node_counts: NodeCounts = NodeCounts(),  # noqa: B008
        params: Params = LOCAL,
        overrides: Mapping[str, Callable[[RoleSetup], Role]] | None = None,
        limits: Mapping[str, TicketLimits] | None = None,
    ) -> None:
        """`overrides` puts other roles on some hosts, and `limits` is what some hosts' tickets state."""
        self._limits = limits or {}
        self.random, self.conditions, self.now_ms = Random(seed), NetworkConditions(), START_MS
        # How long a miner computes for one iteration.
        self.iteration_ms = STEP_MS
        # Each sees all that any role does.
        self.observers: list[Callable[[Host, Effect], None]] = []
        # Whether a packet from one host to another is lost, whatever the `conditions`.
        self.is_blocked: Callable[[Host, Host, bytes], bool] = lambda source, target, packet: False
        self._queue: list[tuple[int, int, Callable[[], None]]] = []
        self._order = count()
        self._trace = blake3()
        self._seed, self._overrides = seed, overrides or {}
        self.hosts: dict[str, Host] = {}
        self._by_node: dict[bytes, Host] = {}
        for name in node_counts.list_names():
            self._add_host(name)
        nodes = {role: [host.keys.node for host in self.list_hosts(role)] for role in ROLES}
        salt, founders = hash_of("simulated salt", seed), sorted(nodes["supervisor"][:STANDING_SUPERVISORS])
        deals = {
            node: make_deal(self._by_node[node].keys, name_ceremony(salt), founders) for node in founders
        }
        self.genesis = make_genesis(params, self.now_ms, salt, nodes, deals)
        self._start_all()

    def _add_host(self, name: str) -> Host:
        keys, role = Keys(hash_of("simulated key", self._seed, name)), find_role(name)
        host = Host(
            name, keys, self._overrides.get(name, ROLES[role]), MemoryStore(is_durable=is_durable(name))
        )
        self.hosts[name] = self._by_node[keys.node] = host
        return host

    def _start_all(self) -> None:
        for name in self.hosts:
            self.start(name)

    @property
    def trace_hash(self) -> bytes:
        return self._trace.digest()

    def list_hosts(self, role: str) -> list[Host]:
        return [host for name, host in self.hosts.items() if find_role(name) == role]

    def name_node(self, node: bytes) -> str:
        return self._by_node[node].name

    def find_node(self, name: str) -> bytes:
        return self.hosts[name].keys.node

    def get_role(self, name: str, kind: type[R]) -> R:
        role = self.hosts[name].role
        if not isinstance(role, kind):
            raise LookupError(f"{name} is not a running {kind.__name__}")
        return role

    def start(self, name: str) -> None:
        host = self.hosts[name]
        host.replicas = tuple(it.keys.node for it in self.list_hosts("replica") if it.site == host.site)
        gateway = next((it.keys.node for it in self.list_hosts("gateway") if it.site == host.site), None)
        setup = RoleSetup(
            host.keys, self.genesis, host.disk, host.replicas, cut_standing_data()[1], gateway=gateway
        )
        host.error = ""
        with self._stopping_if_outdated(host):
            host.role = host.make_role(
                replace(setup, rulebook=host.rulebook, weights=host.weights, limits=self._limits.get(name))
            )
            self._schedule_step(host, self.now_ms)

    @contextmanager
    def _stopping_if_outdated(self, host: Host) -> Iterator[None]:
        try:
            yield
        except UpgradeNeededError as error:
            self.crash(host.name)
            host.error = str(error)

    def crash(self, name: str) -> None:
        host = self.hosts[name]
        host.role, host.packet_cache, host.inbox, host.step_ms = None, {}, [], None
        host.disk.lose_unsynced()

    def partition(self, names: Iterable[str]) -> None:
        """Cut these hosts off from all others. With none, heal."""
        apart = set(names)
        for name, host in self.hosts.items():
            host.side = name in apart

    def command(self, name: str, order: Callable[[], T]) -> T:
        host = self.hosts[name]
        result, output = self.get_role(name, Role).command(self.now_ms, order)  # type: ignore[type-abstract]
        self._perform(host, output)
        return result

    def at(self, time_ms: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._queue, (time_ms, next(self._order), action))

    def run_until(self, condition: Callable[[], object], limit_ms: int, check_every_ms: int = 50) -> bool:
        deadline_ms = self.now_ms + limit_ms
        while not condition():
            if self.now_ms >= deadline_ms:
                return False
            self.run_for(check_every_ms)
        return True

    def run_for(self, duration_ms: int) -> None:
        end_ms = self.now_ms + duration_ms
        while self._queue and self._queue[0][0] <= end_ms:
            time_ms, _, action = heapq.heappop(self._queue)
            self.now_ms = max(self.now_ms, time_ms)
            action()
        self.now_ms = end_ms

    def _schedule_step(self, host: Host, time_ms: int) -> None:
        time_ms = max(time_ms, host.free_ms, self.now_ms)
        if host.step_ms is None or time_ms < host.step_ms:
            host.step_ms = time_ms
            self.at(time_ms, partial(self._step, host, time_ms))

    def _step(self, host: Host, time_ms: int) -> None:
        if host.role is not None and host.step_ms == time_ms:
            packets, host.inbox, host.step_ms = host.inbox, [], None
            with self._stopping_if_outdated(host):
                self._perform(host, host.role.handle(self.now_ms, packets))

    def _perform(self, host: Host, output: StepResult) -> None:
        host.disk.commit(output.writes)
        if output.must_sync:
            host.disk.sync()
        for effect in output.effects:
            for observe in self.observers:
                observe(host, effect)
            match effect:
                case Send(to, packet):
                    self._transmit(host, to, packet)
                case Gossip(packet):
                    self._transmit(host, [node for node in host.replicas if node != host.keys.node], packet)
                case CachePacket(key, None):
                    del host.packet_cache[key]
                case CachePacket(key, bytes() as packet):
                    host.packet_cache[key] = packet
                case SendCached(to, key):
                    self._transmit(host, [to], host.packet_cache[key])
                case Dial() | SendFrame() | HangUp():
                    self._use_socket(host, effect)
        # A role that wants to go on at once is computing, and that takes time.
        cost_ms = self.iteration_ms * host.slowness if find_role(host.name) == "miner" else STEP_MS
        host.free_ms = self.now_ms + (cost_ms if output.wake_ms <= self.now_ms else 1)
        self._schedule_step(host, self.now_ms if host.inbox else output.wake_ms)

    def _use_socket(self, host: Host, effect: LinkEffect) -> None:
        raise NotImplementedError("only a `SiteWorld` has an internet")

    def _transmit(self, source: Host, to: Iterable[bytes], packet: bytes) -> None:
        # The signature at a packet's head covers all of it.
        self._trace.update(self.now_ms.to_bytes(8, "big") + packet[:HEAD_BYTES])
        for target in filter(None, map(self._by_node.get, to)):
            if self.random.random() >= self.conditions.loss and not self.is_blocked(source, target, packet):
                for _ in range(1 + (self.random.random() < self.conditions.duplication)):
                    arrival_ms = self.now_ms + self.random.randint(*self.conditions.delay_ms)
                    self.at(arrival_ms, partial(self._deliver, source, target, packet))

    def _deliver(self, source: Host, target: Host, packet: bytes) -> None:
        if target.role is not None and source.side == target.side:
            target.inbox.append(packet)
            self._schedule_step(target, self.now_ms)
