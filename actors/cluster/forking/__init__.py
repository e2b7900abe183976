"""An embedded Ray's workers are forks of one process that has done their imports.

A worker would otherwise spend most of a second on them, and a replica two more on torch. Forks also share
those pages. Ray starts `request.py` in place of each worker, and that asks `server.py` for a fork.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path

import ray

from actors.cluster.forking import request

REQUEST_SCRIPT = request.__file__
# Whether importing Ray starts a thread, or reads a worker's own variables, may change with any release.
_TRIED_RAY = "2.61."


def can_fork() -> bool:
    is_tried = sys.platform == "linux" and ray.__version__.startswith(_TRIED_RAY)
    return is_tried and os.environ.get("POUW_FORK") != "0"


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
