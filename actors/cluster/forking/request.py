"""What Ray runs in place of a worker. It imports little, and is the worker itself if no fork comes."""

import importlib.util
import marshal
import os
import socket
import sys

SOCKET_NAME = "fork-server"
GRANTED = b"!"


def find_worker_script() -> str:
    spec = importlib.util.find_spec("ray")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("ray")
    return spec.origin.removesuffix("__init__.py") + "_private/workers/default_worker.py"


def ask_for_fork(arguments: list[str]) -> bool:
    options = dict(argument.partition("=")[::2] for argument in arguments)
    # A runtime environment may bring packages of its own.
    if options.get("--runtime-env-hash", "0") != "0":
        return False
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
            connection.connect(f"{options['--temp-dir']}/{SOCKET_NAME}")
            socket.send_fds(connection, [marshal.dumps((arguments, dict(os.environ)))], [0, 1, 2])
            return connection.recv(1) == GRANTED
    except OSError:
        return False


if __name__ == "__main__" and not ask_for_fork(sys.argv[1:]):
    os.execv(sys.executable, [sys.executable, find_worker_script(), *sys.argv[1:]])
