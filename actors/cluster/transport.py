"""Carrying out a role's effects on Ray."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import ray

from actors.cluster.directory import Directory
from actors.core.context import CachePacket, Effect, Gossip, Send, SendCached
from actors.core.links import wrap_outbound
from actors.runtime.ipc import IpcTransport

# From this size on, a packet for several nodes is put in the object store once instead of copied for each.
_SHARED_BYTES = 100_000


@dataclass(frozen=True)
class _Item:
    """A packet, or its place in the object store."""

    value: "bytes | ray.ObjectRef[bytes]"
    size: int


class RayTransport:
    """A `Transport` within one Ray cluster: Unix sockets where they reach, and actor calls otherwise.

    If the site has a gateway, packets for nodes that are not in the directory go to that.
    """

    def __init__(self, machine: str, node: bytes, gateway: bytes | None) -> None:
        self._directory, self._ipc = Directory(), IpcTransport(machine)
        self._node, self._gateway = node, gateway
        # Only a replica has this: it publishes to the replicas' collective group.
        self.gossip: Callable[[bytes], None] | None = None
        self.packet_cache: dict[bytes, _Item] = {}
        self.sent_packets = self.sent_bytes = self.calls = 0

    def list_replicas(self) -> tuple[bytes, ...]:
        return self._directory.list_replicas()

    def reset(self) -> None:
        self.packet_cache.clear()

    def perform(self, effects: Iterable[Effect]) -> None:
        """What no Unix socket takes goes by actor calls, one for each recipient of this step."""
        batches: dict[bytes, list[_Item]] = defaultdict(list)
        for effect in effects:
            match effect:
                case Send(to, packet):
                    foreign = [node for node in to if self._is_foreign(node)]
                    self._send([node for node in to if node not in foreign], packet, batches)
                    if foreign and self._gateway:
                        self._send([self._gateway], wrap_outbound(foreign, packet), batches)
                    self.sent_packets += len(to)
                    self.sent_bytes += len(to) * len(packet)
                case Gossip(packet) if self.gossip:
                    self.gossip(packet)
                case CachePacket(key, None):
                    del self.packet_cache[key]
                case CachePacket(key, bytes() as packet):
                    self.packet_cache[key] = _Item(ray.put(packet), len(packet))
                case SendCached(to, key):
                    self._send_cached(to, self.packet_cache[key], batches)
                    self.sent_packets += 1
        self.calls += len(batches)
        for node, items in batches.items():
            # Bytes are limited where other owners can cause them.
            size = sum(it.size for it in items) if self._gateway else 0
            # As arguments of their own, objects are fetched by Ray before the call is made.
            self._directory.call(node, "deliver", *(it.value for it in items), size=size)

    def _is_foreign(self, node: bytes) -> bool:
        return self._gateway not in (None, self._node) and not self._directory.has(node)

    def _send(self, to: Sequence[bytes], packet: bytes, batches: dict[bytes, list[_Item]]) -> None:
        rest = [node for node in to if not self._ipc.send(node, packet)]
        is_shared = len(rest) > 1 and len(packet) >= _SHARED_BYTES
        item = _Item(ray.put(packet) if is_shared else packet, len(packet))
        for node in rest:
            batches[node].append(item)

    def _send_cached(self, to: bytes, item: _Item, batches: dict[bytes, list[_Item]]) -> None:
        if self._gateway and self._is_foreign(to):
            self._directory.call(self._gateway, "send_out", [to], item.value, size=item.size)
            self.calls += 1
        else:
            batches[to].append(item)
