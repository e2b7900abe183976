"""Making a node's actor on one of the cluster's machines, and killing actors."""

import shlex
import sys
from collections.abc import Iterable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.cluster import directory
from actors.cluster.placement import Machine, Placement
from actors.cluster.ray_internals import read_free_resources
from actors.cluster.role_actor import RoleActor
from actors.roles.catalogue import find_role
from actors.runtime.home import Home

START_SECONDS = 60
_MAX_PENDING_CALLS = 4_096

_RemoteRoleActor: Any = ray.remote(RoleActor)


def list_machines() -> list[Machine]:
    free = read_free_resources()
    alive = [(node["NodeID"], node["NodeManagerAddress"]) for node in ray.nodes() if node["Alive"]]
    return [
        Machine(key, address, *(free.get(key, {}).get(kind, 0.0) for kind in ("CPU", "GPU", "memory")))
        for key, address in sorted(alive, key=lambda pair: pair[1])
    ]


def kill_actors(names: Iterable[str]) -> None:
    for actor in filter(None, map(directory.find_actor, list(names))):
        ray.kill(actor)
    directory.clear()


def _is_under_uv_hook() -> bool:
    """It is on only if the user's program called `ray.init`. This machine's nodes can do without it."""
    return " run " in ray.get_runtime_context().runtime_env.get("py_executable", "")


def spawn(name: str, home: Home, place: Placement, make_role: object, is_detached: bool) -> Any:
    machine = place.machine
    options: dict[str, object] = {}
    if find_role(name) == "replica":
        options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(machine.id, soft=True)
    else:
        # By address, so that the role returns to its key and store when that machine rejoins.
        options["resources"] = {f"node:{machine.address}": 0.001}
    if machine.address == ray.util.get_node_ip_address() and _is_under_uv_hook():
        options["runtime_env"] = {"py_executable": shlex.quote(sys.executable)}
    return _RemoteRoleActor.options(
        name=name,
        namespace=directory.NAMESPACE,
        lifetime="detached" if is_detached else None,
        num_cpus=place.cpus,
        num_gpus=place.gpus,
        memory=place.memory_bytes,
        max_restarts=-1,
        max_pending_calls=_MAX_PENDING_CALLS,
        enable_task_events=False,
        **options,
    ).remote(name, str(home.path), make_role)
