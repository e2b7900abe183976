"""This process's connection to Ray: to a cluster that exists, or to one of its own on loopback."""

import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from subprocess import Popen

import psutil
import ray

from actors.cluster import forking, ray_internals, sizing
from actors.cluster.errors import ClusterRefusedError, UnsuitableClusterError
from actors.cluster.placement import MAX_MEMORY_BYTES
from actors.runtime.memory import measure_memory

# Agents of wallets that are opened later need room too.
_SPARE_ACTORS = 1_024
# Roles inherit these from an embedded Ray. Each computes on one thread, and there are many of them.
_ROLE_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}
# Nobody reads an embedded Ray's statistics, and each of its many processes would wake to keep them.
_QUIET_ENVIRONMENT = {
    "RAY_event_stats": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_raylet_report_resources_period_milliseconds": "1000",
}


@contextmanager
def _without_stderr() -> Iterator[None]:
    """Ray's C++ code writes there by itself when it is refused, ahead of the error that says the same."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _run_in_lasting_thread(start: Callable[[], None], ended: threading.Event) -> None:
    """Linux kills Ray's processes when the thread that started them ends, as a web request's soon does."""
    if threading.current_thread() is threading.main_thread():
        start()
        return
    started: Future[None] = Future()

    def start_and_stay() -> None:
        try:
            start()
        except BaseException as error:
            started.set_exception(error)
        else:
            started.set_result(None)
        ended.wait()

    threading.Thread(target=start_and_stay, name="pouw-ray", daemon=True).start()
    started.result()


def _find_cache_folder(otherwise: Path) -> str:
    # A container's user may have no home.
    with suppress(RuntimeError):
        return os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    return str(otherwise)


def check_room(actors: int, is_detached: bool) -> None:
    """Refuse a Ray of our own that would not fit. On any other Ray, placement does the checking."""
    if is_detached or not ray.is_initialized():
        sizing.check_room(measure_memory(), actors, forking.can_fork())


class RayConnection:
    """This process's link to Ray. Without an address it starts an embedded Ray, which `close` ends.

    If the user's program has called `ray.init` itself, that connection is used as it is, and left open.
    """

    def __init__(self, address: str | None, actors: int = 0, token: str | None = None) -> None:
        """`token` is that of a Ray of our own. Other clusters' tokens are found the way Ray finds them."""
        self._is_own = not ray.is_initialized()
        self.is_embedded = self._is_own and address is None
        self._folder: Path | None = None
        self._processes: list[psutil.Process] = []
        self._fork_server: Popen[bytes] | None = None
        self._patches, self._ended = ExitStack(), threading.Event()
        if not self._is_own:
            return
        token = token or (secrets.token_hex(32) if address is None else None)
        self._patches.enter_context(ray_internals.remarks_to_log())
        try:
            ray_internals.forget_auth_token()
            with (
                ray_internals.environment({"RAY_AUTH_TOKEN": token} if token else {}),
                ray_internals.without_uv_hook(),
            ):
                if address is None:
                    _run_in_lasting_thread(partial(self._start, actors), self._ended)
                else:
                    self._connect(address)
        except BaseException:
            self.close()
            raise

    @property
    def address(self) -> str:
        return str(ray.get_runtime_context().gcs_address)

    def _connect(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        if address.startswith("ray://"):
            raise UnsuitableClusterError(
                "Ray Client addresses are not supported; run on a machine of the cluster"
            )
        try:
            if port.isdigit():
                # Ray itself would try a dead address for minutes.
                socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
                if ray_internals.lacks_local_node():
                    raise UnsuitableClusterError(
                        f"this machine is no part of the Ray cluster at {address}; "
                        "run on its head, for instance with `ray attach` or `ray exec`"
                    )
            with (
                _without_stderr(),
                ray_internals.on_loopback() if host in ("127.0.0.1", "localhost") else nullcontext(),
            ):
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except ray.exceptions.AuthenticationError:
            raise UnsuitableClusterError(
                "the token for the Ray cluster is wrong or missing; put the head's ~/.ray/auth_token "
                "in the same place here, or its text in RAY_AUTH_TOKEN"
            ) from None
        except ConnectionRefusedError:
            raise ClusterRefusedError(
                f"no Ray cluster answers at {address}: the connection was refused"
            ) from None
        except (OSError, ValueError, OverflowError, ray.exceptions.RayError) as error:
            raise UnsuitableClusterError(
                f"no Ray cluster answers at {address}: {str(error).splitlines()[0]}"
            ) from None

    def _start(self, actors: int) -> None:
        # Ray's sockets live in here, and their paths must be short.
        short = tempfile.gettempdir() if len(tempfile.gettempdir()) < 24 else "/tmp"
        folder = self._folder = Path(tempfile.mkdtemp(prefix="pouw-", dir=short))
        # Without this file in its HOME, a Ray head asks cloud metadata services which cloud it is on.
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        environment = {
            **_ROLE_ENVIRONMENT,
            **_QUIET_ENVIRONMENT,
            "HOME": str(folder),
            "PYTHONUSERBASE": site.getuserbase(),
            "XDG_CACHE_HOME": _find_cache_folder(otherwise=folder),
            "RAY_prestart_worker_first_driver": "0",
            "RAY_enable_worker_prestart": "0",
        }
        strangers = set(psutil.Process().children())
        try:
            with ray_internals.on_loopback(), ray_internals.environment(environment):
                self._fork_server = forking.start_server(folder) if forking.can_fork() else None
                worker_script = forking.REQUEST_SCRIPT if self._fork_server else None
                with ray_internals.lean_node(worker_script):
                    ray.init(
                        "local",
                        num_cpus=max(os.cpu_count() or 1, actors // 4),
                        object_store_memory=sizing.size_object_store(measure_memory()),
                        # Roles reserve what they take on a cluster. Here they are forks and share most of
                        # it, so `check_room` decides what fits, and Ray's own count must never refuse.
                        _memory=(actors + _SPARE_ACTORS) * MAX_MEMORY_BYTES,
                        include_dashboard=False,
                        logging_level=logging.ERROR,
                        log_to_driver=False,
                        _node_ip_address="127.0.0.1",
                        _temp_dir=str(folder),
                    )
        finally:
            self._processes = [child for child in psutil.Process().children() if child not in strangers]

    def close(self) -> None:
        """An embedded Ray leaves no process behind. Stores survive a kill, so nothing is waited for."""
        started = self._processes + (forking.list_forks(self._fork_server) if self._fork_server else [])
        for process in self._processes:
            with suppress(psutil.Error):
                started += process.children(recursive=True)
        try:
            if self._is_own:
                self._is_own = False
                ray.shutdown()
                self._patches.close()
                ray_internals.forget_auth_token()
        finally:
            for process in started:
                with suppress(psutil.Error):
                    process.kill()
            if self._fork_server is not None:
                self._fork_server.communicate()
            self._ended.set()
            _wait_for_end(started)
            if self._folder is not None:
                shutil.rmtree(self._folder, ignore_errors=True)
            self._processes, self._fork_server, self._folder = [], None, None


def _wait_for_end(processes: list[psutil.Process]) -> None:
    """A zombie has let go of its files and locks. Reaping an orphan is the business of process 1."""
    deadline = time.monotonic() + 10
    for process in processes:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)
            process.wait(0)
