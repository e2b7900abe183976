"""The roles by name, and how many of each a network has."""

from dataclasses import dataclass

from actors.core.role import Role
from actors.roles.client.role import Client
from actors.roles.evaluator import Evaluator
from actors.roles.gateway.role import Gateway
from actors.roles.miner.role import Miner
from actors.roles.replica.role import Replica
from actors.roles.supervisor.role import Supervisor
from actors.roles.verifier.role import Verifier

ROLES: dict[str, type[Role]] = {
    "replica": Replica,
    "miner": Miner,
    "supervisor": Supervisor,
    "verifier": Verifier,
    "evaluator": Evaluator,
    "client": Client,
    "gateway": Gateway,
}
# The name of a site's one gateway.
GATEWAY = "gateway-0"


@dataclass(frozen=True)
class NodeCounts:
    """How many nodes of each role a network has. They are named `miner-0`, `miner-1` and so on."""

    replica: int = 3
    miner: int = 3
    supervisor: int = 3
    verifier: int = 3
    evaluator: int = 3
    client: int = 1
    gateway: int = 0

    def list_names(self) -> list[str]:
        return [f"{role}-{index}" for role in ROLES for index in range(getattr(self, role))]


def find_role(name: str) -> str:
    """The role in a node's name: "miner" for `miner-2`."""
    return name.rpartition("-")[0]


def is_durable(name: str) -> bool:
    """Whether each commit of this node's store waits for the disk. A miner writes too often for that."""
    return find_role(name) != "miner"
