"""Small jobs in the home of each of the cluster's other machines: looking for keys, and erasing it."""

import shutil
import socket
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import ray

from actors.cluster.placement import find_homes
from actors.roles.catalogue import find_role
from actors.runtime.home import Charter, Home

T = TypeVar("T")

_ERRAND_SECONDS = 20
_CONNECT_SECONDS = 2


def wait_for(references: Collection[Any], seconds: float) -> list[Any]:
    """Those that are ready in time."""
    return ray.wait(list(references), num_returns=len(references), timeout=seconds)[0] if references else []


def locate_nodes(home: Home, charter: Charter | None, here: str) -> dict[str, str]:
    """The machine on which each node with a key must run."""
    recorded = {entry.name: entry.machine for entry in charter.nodes} if charter else {}
    keys = {here: home.list_keyed()}
    # Asking takes a worker on each machine, so it is done only if the charter and this folder disagree.
    if any(recorded.get(name) != here for name in keys[here] if find_role(name) != "client"):
        for address, held in _run_elsewhere(_list_keyed, home).items():
            keys[address] = [name for name in recorded if recorded[name] == address] if held is None else held
    return find_homes(recorded, keys, here)


def erase_elsewhere(home: Home) -> None:
    """Remove a throwaway home from the cluster's other machines, as far as they answer."""
    _run_elsewhere(_remove_folder, home)


def _list_keyed(path: Path) -> list[str]:
    return Home(path).list_keyed()


def _remove_folder(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)


def _run_elsewhere(errand: Callable[[Path], T], home: Home) -> dict[str, T | None]:
    """What `errand` gives on each other machine, by address, or None where it fails."""
    here = ray.util.get_node_ip_address()
    others = [node for node in ray.nodes() if node["Alive"] and node["NodeManagerAddress"] != here]
    with ThreadPoolExecutor(max_workers=32) as pool:
        reachable = {
            node["NodeManagerAddress"]: answers
            for node, answers in zip(others, pool.map(_is_reachable, others), strict=True)
        }
    remote: Any = ray.remote(num_cpus=0, max_retries=0)(errand)
    asked = {
        remote.options(resources={f"node:{address}": 0.001}).remote(home.path): address
        for address in filter(reachable.get, reachable)
    }
    results: dict[str, T | None] = dict.fromkeys(reachable)
    for reference in wait_for(asked, _ERRAND_SECONDS):
        with suppress(ray.exceptions.RayError):
            results[asked[reference]] = ray.get(reference)
    return results


def _is_reachable(node: dict[str, Any]) -> bool:
    """Ray counts a silent machine as alive for about a minute, and a program should not wait for it."""
    try:
        socket.create_connection(
            (node["NodeManagerAddress"], node["NodeManagerPort"]), _CONNECT_SECONDS
        ).close()
    except OSError:
        return False
    return True
