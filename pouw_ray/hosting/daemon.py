"""A Ray that outlives the program which started it, and the note in a home that says where it is."""

import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import msgspec
import psutil

from actors.runtime.files import write_atomically
from actors.runtime.home import Home
from pouw_ray.errors import PouwError

_STOP_SECONDS = 30


class DaemonInfo(msgspec.Struct, frozen=True):
    """A home's `network.json`: where the Ray of its detached network is, and how to get in."""

    address: str
    # For a Ray of its own. The start time tells the process from a later one with the same number.
    pid: int | None = None
    started: float | None = None
    token: str | None = None

    def find_process(self) -> psutil.Process | None:
        with suppress(psutil.Error):
            process = psutil.Process(self.pid) if self.pid else None
            is_same = process is not None and abs(process.create_time() - (self.started or 0)) < 2
            if process and is_same and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None


def read_link(home: Home) -> DaemonInfo | None:
    """The home's note, unless it has none or the process that it names has ended."""
    try:
        link = msgspec.json.decode((home.path / "network.json").read_bytes(), type=DaemonInfo)
    except (OSError, msgspec.DecodeError):
        return None
    return link if link.pid is None or link.find_process() else None


def write_link(home: Home, link: DaemonInfo) -> None:
    write_atomically(home.path / "network.json", msgspec.json.encode(link), 0o600)


def remove_link(home: Home) -> None:
    (home.path / "network.json").unlink(missing_ok=True)


def start_daemon(home: Home, actors: int) -> DaemonInfo:
    token = secrets.token_hex(32)
    with (home.path / "ray.log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(actors)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
            env={**os.environ, "RAY_AUTH_TOKEN": token},
        )
    try:
        address = process.stdout.readline().decode().strip() if process.stdout else ""
    except BaseException:
        process.terminate()
        raise
    if not address:
        raise PouwError(f"Ray did not start; see {home.path / 'ray.log'}")
    return DaemonInfo(address, process.pid, psutil.Process(process.pid).create_time(), token)


def stop_daemon(link: DaemonInfo) -> None:
    if process := link.find_process():
        with suppress(psutil.Error):
            process.terminate()
        deadline = time.monotonic() + _STOP_SECONDS
        while link.find_process() and time.monotonic() < deadline:
            time.sleep(0.05)


def _serve(actors: int) -> None:
    from actors.cluster.connection import RayConnection

    stopped = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopped.set())
    connection = RayConnection(None, actors, os.environ["RAY_AUTH_TOKEN"])
    try:
        # Ray has put in a handler of its own.
        signal.signal(signal.SIGTERM, lambda *_: stopped.set())
        print(connection.address, flush=True)
        stopped.wait()
    finally:
        connection.close()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
