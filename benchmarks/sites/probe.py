"""A small server and its clients, for measuring links. Each client prints one JSON value.

Usage: probe.py serve | probe.py ping|download|upload HOST
"""

import json
import socket
import sys
import time
from contextlib import suppress

PORT = 9_000
_WARM_UP_SECONDS, _MEASURED_SECONDS = 3, 3
_CHUNK = bytes(1 << 16)


def _pour(connection: socket.socket) -> None:
    deadline = time.monotonic() + _WARM_UP_SECONDS + _MEASURED_SECONDS
    while time.monotonic() < deadline:
        connection.sendall(_CHUNK)
    connection.shutdown(socket.SHUT_WR)


def _drain(connection: socket.socket) -> dict[str, float]:
    """`megabits` leaves out TCP's slow start. It may exceed the link's if a loss held earlier bytes back."""
    started, total, measured = time.monotonic(), 0, 0
    warm = started + _WARM_UP_SECONDS
    while data := connection.recv(1 << 20):
        total += len(data)
        measured += len(data) if time.monotonic() > warm else 0
    ended = time.monotonic()
    rates = {"megabits": 8e-6 * measured / (ended - warm), "overall": 8e-6 * total / (ended - started)}
    return {"bytes": total, **rates}


def _serve() -> None:
    with socket.create_server(("0.0.0.0", PORT)) as server:
        while True:
            connection, (peer, _) = server.accept()
            with connection, suppress(OSError):
                while (request := connection.recv(1)) == b"p":
                    connection.sendall(peer.encode())
                if request == b"d":
                    _pour(connection)
                elif request == b"u":
                    connection.sendall(json.dumps(_drain(connection)).encode())


def _ping(host: str) -> dict[str, object] | None:
    """The best of five round trips, since a busy machine only adds to them. None if there is no answer."""
    times = []
    with suppress(OSError), socket.create_connection((host, PORT), timeout=1.5) as connection:
        for _ in range(5):
            started = time.monotonic()
            connection.sendall(b"p")
            seen_as = connection.recv(64).decode()
            times.append(1000 * (time.monotonic() - started))
        return {"round_trip_ms": min(times), "seen_as": seen_as}
    return None


def _transfer(host: str, direction: str) -> object:
    with socket.create_connection((host, PORT), timeout=30) as connection:
        connection.sendall(direction[:1].encode())
        if direction == "download":
            return _drain(connection)
        _pour(connection)
        return json.loads(connection.recv(1_024))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve"]:
            _serve()
        case ["ping", host]:
            print(json.dumps(_ping(host)))
        case ["download" | "upload" as direction, host]:
            print(json.dumps(_transfer(host, direction)))
        case _:
            sys.exit(__doc__)
