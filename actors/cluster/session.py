"""This process's connection to Ray: to a cluster that exists, or to one of its own on loopback."""

import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from subprocess import Popen
from typing import Any

import psutil
import ray
from ray._private import node, parameter, ray_constants, services, worker
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from actors.cluster import forking
from actors.cluster.errors import Refused, Unsuitable

_OBJECT_STORE_BYTES = 2 << 30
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
_LOOPBACK_ENVIRONMENT = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _on_loopback() -> Iterator[None]:
    """Ray swaps 127.0.0.1 for the machine's outside address unless told not to, and reads that on import."""
    with _replaced(ray_constants, "ENABLE_RAY_CLUSTER", False), _environment(_LOOPBACK_ENVIRONMENT):
        yield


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


@contextmanager
def _lean_node(worker_script: str | None) -> Iterator[None]:
    """One machine needs no autoscaler, log forwarder or dashboard, but `ray.init` has no options for that."""
    options: dict[str, Any] = {"no_monitor": True, "include_log_monitor": False, "worker_path": worker_script}
    lean = partial(parameter.RayParams, **options)
    with (
        _replaced(parameter, "RayParams", lean),
        _replaced(node.Node, "start_api_server", lambda *_, **__: None),
    ):
        yield


def _log_remark(data: Any, ignore_prefix: bool) -> None:
    logging.getLogger(__name__).debug("Ray: %s", " ".join(data["lines"]))


class RaySession:
    """A connection that the user's own program made is used as it is, and left open."""

    def __init__(self, address: str | None, actors: int = 0, token: str | None = None) -> None:
        """`token` is that of a Ray of our own. Other clusters' tokens are found the way Ray finds them."""
        self._is_own = not ray.is_initialized()
        self.is_embedded = self._is_own and address is None
        self._folder: Path | None = None
        self._processes: list[psutil.Process] = []
        self._fork_server: Popen[bytes] | None = None
        if not self._is_own:
            return
        token = token or (secrets.token_hex(32) if address is None else None)
        # Ray would print its nodes' remarks on stdout, in the middle of a command's output.
        self._print, worker.print_to_stdstream = worker.print_to_stdstream, _log_remark
        # Ray keeps the first token that a process loads.
        AuthenticationTokenLoader.instance().reset_cache()
        try:
            with _environment({"RAY_AUTH_TOKEN": token} if token else {}):
                if address is None:
                    self._start(actors)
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
            raise Unsuitable("Ray Client addresses are not supported; run on a machine of the cluster")
        try:
            if port.isdigit():
                # Ray itself would try a dead address for minutes.
                socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
                if not services.find_node_ids():
                    raise Unsuitable(
                        f"this machine is no part of the Ray cluster at {address}; "
                        "run on its head, for instance with `ray attach` or `ray exec`"
                    )
            with _without_stderr(), _on_loopback() if host in ("127.0.0.1", "localhost") else nullcontext():
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except ray.exceptions.AuthenticationError:
            raise Unsuitable(
                "the token for the Ray cluster is wrong or missing; put the head's ~/.ray/auth_token "
                "in the same place here, or its text in RAY_AUTH_TOKEN"
            ) from None
        except ConnectionRefusedError:
            raise Refused(f"no Ray cluster answers at {address}: the connection was refused") from None
        except (OSError, ValueError, OverflowError, ray.exceptions.RayError) as error:
            raise Unsuitable(f"no Ray cluster answers at {address}: {str(error).splitlines()[0]}") from None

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
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "RAY_prestart_worker_first_driver": "0",
            "RAY_enable_worker_prestart": "0",
        }
        strangers = set(psutil.Process().children())
        try:
            with _on_loopback(), _environment(environment):
                self._fork_server = forking.start_server(folder) if forking.can_fork() else None
                worker_script = forking.REQUEST_SCRIPT if self._fork_server else None
                with _lean_node(worker_script) if forking.IS_TRIED_RAY else nullcontext():
                    ray.init(
                        "local",
                        num_cpus=max(os.cpu_count() or 1, actors // 4),
                        object_store_memory=min(_OBJECT_STORE_BYTES, psutil.virtual_memory().total // 8),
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
                worker.print_to_stdstream = self._print
                AuthenticationTokenLoader.instance().reset_cache()
        finally:
            for process in started:
                with suppress(psutil.Error):
                    process.kill()
            if self._fork_server is not None:
                self._fork_server.communicate()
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
