"""The packets that wait for a role's thread."""

import threading
from collections import deque
from collections.abc import Iterable

_MAX_PACKETS = 16_384
# Small and large packets have a budget each, so that a model on its way never shuts out a vote.
SMALL_PACKET_BYTES = 32 << 10
SMALL_BUDGET_BYTES = 64 << 20
LARGE_BUDGET_BYTES = 256 << 20


class Inbox:
    """When it overflows packets are lost, and their senders repeat what still matters."""

    def __init__(self, limits_bytes: bool) -> None:
        """Bytes are limited where other owners can send. A packet of any size fits while there is budget."""
        self._limits_bytes = limits_bytes
        self._packets: deque[bytes] = deque()
        self._small_bytes = self._large_bytes = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._packets)

    def add(self, packets: Iterable[bytes]) -> None:
        with self._lock:
            for packet in filter(self._has_room, packets):
                self._packets.append(packet)
                self._count(packet, 1)
                if len(self._packets) > _MAX_PACKETS:
                    self._count(self._packets.popleft(), -1)

    def take(self, limit: int) -> list[bytes]:
        with self._lock:
            packets = [self._packets.popleft() for _ in range(min(len(self._packets), limit))]
            for packet in packets:
                self._count(packet, -1)
        return packets

    def _has_room(self, packet: bytes) -> bool:
        if len(packet) <= SMALL_PACKET_BYTES:
            return not self._limits_bytes or self._small_bytes < SMALL_BUDGET_BYTES
        return not self._limits_bytes or self._large_bytes < LARGE_BUDGET_BYTES

    def _count(self, packet: bytes, sign: int) -> None:
        if len(packet) <= SMALL_PACKET_BYTES:
            self._small_bytes += sign * len(packet)
        else:
            self._large_bytes += sign * len(packet)
