"""The process that workers are forked from. It holds no key, no store and no connection to Ray."""

import gc
import importlib
import marshal
import os
import runpy
import select
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from actors.cluster.forking.request import GRANTED, find_worker_script

_PRELOADED = ("ray.dag", "actors.cluster.role_actor", "ray.util.collective")
_MAX_REQUEST_BYTES = 1 << 20
_WORKER_OOM_SCORE = "1000"


def preload() -> None:
    # A collection in a fork would write to every object, and so copy the pages that forks are to share.
    gc.disable()
    for module in _PRELOADED:
        importlib.import_module(module)
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
    gc.freeze()
    if psutil.Process().num_threads() > 1:
        sys.exit("an import started a thread, which a fork would lack; workers will start afresh")


def serve(listener: socket.socket) -> socket.socket:
    """Returns only in a fork, with the connection that asked for it."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with listener:
        while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
            connection, _ = listener.accept()
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return connection
            connection.close()
    os._exit(0)


def leave_server() -> None:
    """Become as much a process of its own as a worker that Ray has started."""
    # Ray ends a dead worker's whole process group.
    os.setpgid(0, 0)
    # Ray has the kernel kill workers first when memory runs out, but it marked only the process that asks.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_WORKER_OOM_SCORE)
    # Python seeds its own generator anew in a fork. These would draw the same numbers in every worker.
    sys.modules["numpy"].random.seed()
    sys.modules["torch"].default_generator.seed()


def become_worker(connection: socket.socket) -> None:
    """Take over the arguments, variables and streams that Ray gave to the process which asks."""
    leave_server()
    with connection:
        message, streams, _, _ = socket.recv_fds(connection, _MAX_REQUEST_BYTES, 3)
        sys.argv[1:], environment = marshal.loads(message)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        os.environ.clear()
        os.environ.update(environment)
        connection.send(GRANTED)
    gc.enable()
    runpy.run_path(find_worker_script(), run_name="__main__")


if __name__ == "__main__":
    preload()
    become_worker(serve(socket.socket(fileno=int(sys.argv[1]))))
