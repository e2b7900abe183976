"""A short cut for small packets between roles on one machine: a Unix socket in place of an actor call.

A call passes through five threads, and with cold caches costs more than a small iteration. Whatever the
short cut does not take goes by an actor call all the same, so nothing depends on it.
"""

import os
import selectors
import socket
import struct
import sys
import time
from contextlib import suppress

from chain.crypto.hashes import hash_of

# Linux's default socket buffer holds two of these.
MAX_PACKET_BYTES = 200_000
_RETRY_SECONDS = 1.0


def _is_possible() -> bool:
    return sys.platform == "linux" and os.environ.get("POUW_SHORT_CUT") != "0"


def _name_socket(machine: str, node: bytes) -> bytes:
    """In Linux's abstract namespace, where a name ends with its process."""
    return b"\0pouw-" + hash_of("neighbour", machine, node).hex().encode()


def _make_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)


def _is_same_user(connection: socket.socket) -> bool:
    """Abstract names have no permissions, and packets may hold a client's rows."""
    credentials = struct.Struct("iII")
    _, user, _ = credentials.unpack(
        connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size)
    )
    return bool(user == os.geteuid())


class IpcListener:
    """The receiving side. A role's thread sleeps here until a packet comes, or another thread knocks."""

    def __init__(self, machine: str, node: bytes) -> None:
        self._selector = selectors.DefaultSelector()
        self._knocked, self._knocker = socket.socketpair()
        self._knocker.setblocking(False)
        self._selector.register(self._knocked, selectors.EVENT_READ)
        self._buffer = memoryview(bytearray(MAX_PACKET_BYTES))
        self._listener = self._listen(_name_socket(machine, node)) if _is_possible() else None

    def _listen(self, name: bytes) -> socket.socket | None:
        listener = _make_socket()
        try:
            listener.bind(name)
            listener.listen()
        except OSError:
            listener.close()
            return None
        self._selector.register(listener, selectors.EVENT_READ)
        return listener

    def knock(self) -> None:
        """Wake the thread that waits in `collect`."""
        with suppress(BlockingIOError):
            self._knocker.send(b"!")

    def collect(self, wait_seconds: float, limit: int) -> list[bytes]:
        """Wait for packets. Senders take turns, so that a flood delays only its own source."""
        packets: list[bytes] = []
        for _ in range(limit):
            ready = self._selector.select(wait_seconds)
            for key, _ in ready:
                if key.fileobj is self._knocked:
                    self._knocked.recv(4_096)
                elif self._listener and key.fileobj is self._listener:
                    self._accept(self._listener)
                elif packet := self._read(key.data):
                    packets.append(packet)
            if not ready or len(packets) >= limit:
                break
            wait_seconds = 0
        return packets

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, _ = listener.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return
        except OSError:
            # Out of descriptors. Whoever waits is turned away, and so goes back to actor calls.
            self._selector.unregister(listener)
            listener.close()
            return
        if _is_same_user(connection):
            connection.setblocking(False)
            self._selector.register(connection, selectors.EVENT_READ, connection)
        else:
            connection.close()

    def _read(self, connection: socket.socket) -> bytes:
        try:
            size = connection.recv_into(self._buffer)
        except BlockingIOError:
            return b""
        except OSError:
            size = 0
        if not size:
            self._selector.unregister(connection)
            connection.close()
        return bytes(self._buffer[:size])

    def close(self) -> None:
        for descriptor in [key.fileobj for key in self._selector.get_map().values()] + [self._knocker]:
            if isinstance(descriptor, socket.socket):
                descriptor.close()
        self._selector.close()


class IpcTransport:
    """The sending side: connections to the other roles on this machine. Only one thread may use it."""

    def __init__(self, machine: str) -> None:
        self._machine, self._is_possible = machine, _is_possible()
        self._connections: dict[bytes, socket.socket] = {}
        self._retry_at: dict[bytes, float] = {}

    def send(self, node: bytes, packet: bytes) -> bool:
        """Never waits. False if the packet is large, or the node is elsewhere, gone or far behind."""
        if not self._is_possible or not 0 < len(packet) <= MAX_PACKET_BYTES:
            return False
        connection = self._connections.get(node) or self._connect(node)
        if connection is None:
            return False
        try:
            connection.send(packet, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return False
        except OSError:
            self._connections.pop(node).close()
            return False
        return True

    def _connect(self, node: bytes) -> socket.socket | None:
        now = time.monotonic()
        if now < self._retry_at.get(node, 0):
            return None
        if len(self._retry_at) % 1_024 == 1_023:
            self._retry_at = {other: at for other, at in self._retry_at.items() if at > now}
        self._retry_at[node] = now + _RETRY_SECONDS
        with suppress(OSError):
            connection = _make_socket()
            if connection.connect_ex(_name_socket(self._machine, node)) == 0 and _is_same_user(connection):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
                self._connections[node] = connection
                return connection
            connection.close()
        return None

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()
