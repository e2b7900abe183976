"""Carrying out a role's effects on Ray."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import ray

from actors.cluster.directory import Directory
from actors.core.context import CachePacket, Effect, Gossip, Send, SendCached
from actors.runtime.ipc import IpcTransport

# From this size on, a packet for several nodes is put in the object store once instead of copied for each.
_SHARED_BYTES = 100_000


class RayTransport:
    """A `Transport` within one Ray cluster: Unix sockets where they reach, and actor calls otherwise."""

    def __init__(self, machine: str) -> None:
        self._directory, self._ipc = Directory(), IpcTransport(machine)
        # Only a replica has this: it publishes to the replicas' collective group.
        self.gossip: Callable[[bytes], None] | None = None
        self.packet_cache: dict[bytes, ray.ObjectRef[bytes]] = {}
        self.sent_packets = self.sent_bytes = self.calls = 0

    def list_replicas(self) -> tuple[bytes, ...]:
        return self._directory.list_replicas()

    def clear_cache(self) -> None:
        self.packet_cache.clear()

    def perform(self, effects: Iterable[Effect]) -> None:
        """What no Unix socket takes goes by actor calls, one for each recipient of this step."""
        parcels: dict[bytes, list[bytes | ray.ObjectRef[bytes]]] = defaultdict(list)
        for effect in effects:
            match effect:
                case Send(to, packet):
                    rest = [node for node in to if not self._ipc.send(node, packet)]
                    item = ray.put(packet) if len(rest) > 1 and len(packet) >= _SHARED_BYTES else packet
                    for node in rest:
                        parcels[node].append(item)
                    self.sent_packets += len(to)
                    self.sent_bytes += len(to) * len(packet)
                case Gossip(packet) if self.gossip:
                    self.gossip(packet)
                case CachePacket(key, None):
                    del self.packet_cache[key]
                case CachePacket(key, bytes() as packet):
                    self.packet_cache[key] = ray.put(packet)
                case SendCached(to, key):
                    parcels[to].append(self.packet_cache[key])
                    self.sent_packets += 1
        self.calls += len(parcels)
        for node, items in parcels.items():
            # As arguments of their own, objects are fetched by Ray before the call is made.
            self._directory.call(node, "deliver", *items)
