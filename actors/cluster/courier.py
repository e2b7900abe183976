"""Carrying out a role's effects on Ray."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import ray

from actors.cluster.directory import Directory
from actors.cluster.neighbours import Neighbours
from actors.context import Effect, Gossip, Send, SendShelved, Shelve

# From this size on, a packet for several nodes is put in the object store once instead of copied for each.
_SHARED_BYTES = 100_000


class Courier:
    def __init__(
        self, directory: Directory, neighbours: Neighbours, gossip: Callable[[bytes], None] | None
    ) -> None:
        self._directory, self._neighbours, self._gossip = directory, neighbours, gossip
        self.shelf: dict[bytes, ray.ObjectRef[bytes]] = {}
        self.sent_packets = self.sent_bytes = self.calls = 0

    def perform(self, effects: Iterable[Effect]) -> None:
        """All that one step sends to one node goes in one call, unless the short cut takes it."""
        parcels: dict[bytes, list[bytes | ray.ObjectRef[bytes]]] = defaultdict(list)
        for effect in effects:
            match effect:
                case Send(to, packet):
                    rest = [node for node in to if not self._neighbours.send(node, packet)]
                    item = ray.put(packet) if len(rest) > 1 and len(packet) >= _SHARED_BYTES else packet
                    for node in rest:
                        parcels[node].append(item)
                    self.sent_packets += len(to)
                    self.sent_bytes += len(to) * len(packet)
                case Gossip(packet) if self._gossip:
                    self._gossip(packet)
                case Shelve(key, None):
                    del self.shelf[key]
                case Shelve(key, bytes() as packet):
                    self.shelf[key] = ray.put(packet)
                case SendShelved(to, key):
                    parcels[to].append(self.shelf[key])
                    self.sent_packets += 1
        self.calls += len(parcels)
        for node, items in parcels.items():
            # As arguments of their own, objects are fetched by Ray before the call is made.
            self._directory.call(node, "deliver", *items)
