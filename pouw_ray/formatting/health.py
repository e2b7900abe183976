"""The health of a running network's nodes, as plain values for JSON."""

from typing import TYPE_CHECKING, Any

from actors.roles.catalogue import find_role
from pouw_ray.formatting.money import format_address

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment
    from actors.cluster.role_actor import ActorHealth


def describe_nodes(deployment: "Deployment") -> list[dict[str, Any]]:
    nodes = deployment.read_nodes()
    return [_describe_node(name, nodes[name], its) for name, its in deployment.check_health(nodes).items()]


def _describe_node(name: str, node: bytes, health: "ActorHealth | None") -> dict[str, Any]:
    role, is_up = find_role(name), bool(health and health.is_running)
    described: dict[str, Any] = {"name": name, "role": role, "address": format_address(node), "is_up": is_up}
    if health is None:
        return described
    described |= {"machine": health.machine, "pid": health.pid, "faults": health.faults}
    described |= {
        "error": health.error or None,
        "gpus": list(health.gpus),
        "gpu_error": health.gpu_error or None,
    }
    if role == "replica":
        described |= {"group_size": health.group_size, "group_rounds": health.group_rounds}
    if role == "miner":
        described["backend"] = health.backend or None
    return described
