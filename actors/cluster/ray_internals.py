"""Every use of a name that Ray keeps private. Any release of Ray may move these, so none is imported above.

There are two kinds. What only saves time or noise is done on the tested Ray alone. What the network cannot
run without is looked up on any Ray, and if it has gone the error says which Ray to install.

One private path lives elsewhere: `forking/request.py` names Ray's worker script, since it must start without
importing Ray. It runs only on the tested Ray too.
"""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import ray

from actors.cluster.errors import UnsuitableClusterError

TESTED_RAY = "2.61"
_LOOPBACK_ENVIRONMENT = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


def is_tested_ray() -> bool:
    return ray.__version__.startswith(f"{TESTED_RAY}.")


def _find(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        raise UnsuitableClusterError(
            f"Ray {ray.__version__} lacks {module}.{name}; install the tested one with "
            f"`pip install 'ray=={TESTED_RAY}.*'`"
        ) from None


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Ray takes many settings only from environment variables, and its child processes inherit them."""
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


# Needed on any Ray


@contextmanager
def on_loopback() -> Iterator[None]:
    """Ray swaps 127.0.0.1 for the machine's outside address unless told not to, and reads that on import."""
    module, name = "ray._private.ray_constants", "ENABLE_RAY_CLUSTER"
    _find(module, name)
    with _replaced(import_module(module), name, False), environment(_LOOPBACK_ENVIRONMENT):
        yield


@contextmanager
def without_uv_hook() -> Iterator[None]:
    """Under `uv run`, Ray would copy the working folder, and have uv make a new environment there."""
    module, name = "ray._private.ray_constants", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
    _find(module, name)
    with _replaced(import_module(module), name, False):
        yield


def forget_auth_token() -> None:
    """Ray keeps the first token that a process loads, and each network has a token of its own."""
    _find("ray._raylet", "AuthenticationTokenLoader").instance().reset_cache()


def find_key_value_call(action: str) -> Any:
    """The function that does `get`, `put`, `del` or `list` on the cluster's key-value store."""
    return _find("ray.experimental.internal_kv", f"_internal_kv_{action}")


# Only on the tested Ray


def read_free_resources() -> dict[str, dict[str, float]]:
    """By node ID. On another Ray, all that each node has, as if nothing else ran there."""
    if not is_tested_ray():
        return {node["NodeID"]: node["Resources"] for node in ray.nodes()}
    return dict(_find("ray._private.state", "available_resources_per_node")())


def lacks_local_node() -> bool:
    """Whether this machine is known to run no Ray node. `ray.init` would take minutes to find that out."""
    return is_tested_ray() and not _find("ray._private.services", "find_node_ids")()


@contextmanager
def lean_node(worker_script: str | None) -> Iterator[None]:
    """One machine needs no autoscaler, log forwarder or dashboard, but `ray.init` has no options for that."""
    with ExitStack() as patches:
        if is_tested_ray():
            parameter, node = import_module("ray._private.parameter"), _find("ray._private.node", "Node")
            options = {"no_monitor": True, "include_log_monitor": False, "worker_path": worker_script}
            patches.enter_context(_replaced(parameter, "RayParams", partial(parameter.RayParams, **options)))
            patches.enter_context(_replaced(node, "start_api_server", lambda *_, **__: None))
        yield


@contextmanager
def remarks_to_log() -> Iterator[None]:
    """Ray would print its nodes' remarks on stdout, in the middle of a command's output."""
    with ExitStack() as patches:
        if is_tested_ray():
            patches.enter_context(_replaced(import_module("ray._private.worker"), "print_to_stdstream", _log))
        yield


def _log(data: Any, ignore_prefix: bool) -> None:
    logging.getLogger(__name__).debug("Ray: %s", " ".join(data["lines"]))
