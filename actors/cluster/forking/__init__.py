"""Starting an embedded Ray's workers quickly, as forks of one process that has done their imports.

A worker would otherwise spend most of a second on those, and a replica two more on torch. Forks also share
the memory that the imports take.

This file starts and tracks that process, the fork server. Ray is told to run `request.py` in place of each
worker. That asks `server.py` for a fork, which takes over its arguments, environment and streams. If no fork
comes, `request.py` becomes an ordinary worker, so nothing but speed depends on this package.
"""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from actors.cluster.forking import request
from actors.cluster.ray_internals import is_tested_ray

REQUEST_SCRIPT = request.__file__


def can_fork() -> bool:
    # Whether importing Ray starts a thread, or reads a worker's own variables, may change with any release.
    return is_tested_ray() and sys.platform == "linux" and os.environ.get("POUW_FORK") != "0"


def start_server(folder: Path) -> "subprocess.Popen[bytes]":
    """`folder` is Ray's own, which no other user can enter. The server ends when its stdin is closed."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        # Requests queue up here until the imports are done.
        listener.bind(str(folder / request.SOCKET_NAME))
        listener.listen(socket.SOMAXCONN)
        with (folder / "fork-server.log").open("wb") as log:
            return subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__name__}.server", str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[listener.fileno()],
                start_new_session=True,
                # It finds the same copy of each package as this process, installed or not.
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )


def list_forks(server: "subprocess.Popen[bytes]") -> list[psutil.Process]:
    """The server's forks, found by their process session, in which they stay even if the server dies.

    The session's ID is the server's own, which no other process can get until the server is waited for.
    """
    forks = []
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid != server.pid and os.getsid(pid) == server.pid:
                forks.append(psutil.Process(pid))
    return forks
