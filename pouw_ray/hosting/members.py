"""A site's nodes by what they do, and the miners and supervisors that a task can count on."""

from typing import TYPE_CHECKING

from actors.roles.catalogue import GATEWAY, find_role
from actors.roles.gateway.role import Gateway
from actors.roles.gateway.status import GatewayStatus
from actors.roles.participant.role import Participant
from actors.roles.replica import queries
from chain.ledger.rules.tasks.registration import MIN_MINERS
from chain.task.spec.selection import TICKET_ROLES
from pouw_ray.errors import InputError
from pouw_ray.hosting.settings import Counts

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment
    from pouw_ray.ledger import LedgerReader

# Each further miner is another stranger who sees the data, and another slow link.
_USUAL_MINERS = 3


def is_site(reader: "LedgerReader") -> bool:
    return GATEWAY in reader.read_nodes()


def read_gateway(deployment: "Deployment") -> GatewayStatus:
    if not is_site(deployment):
        raise InputError(
            "this network has no other sites; `pouw network down` stops it, "
            "and `pouw network up --listen HOST:PORT` then opens it to them"
        )
    return deployment.call(GATEWAY, Gateway.read_status)


def list_workers(reader: "LedgerReader") -> dict[str, bytes]:
    return {name: node for name, node in reader.read_nodes().items() if find_role(name) in TICKET_ROLES}


def set_leaving(deployment: "Deployment", is_leaving: bool) -> None:
    for name in list_workers(deployment):
        deployment.call(name, Participant.set_exit, "leaving", is_leaving)


def retire_surplus(deployment: "Deployment", counts: Counts) -> None:
    """Nodes beyond the wanted number go on running, since they may have seats, but hold no tickets."""
    for name in list_workers(deployment):
        if (count := counts.get(find_role(name))) is not None:
            deployment.call(name, Participant.set_exit, "retired", int(name.rpartition("-")[2]) >= count)


def count_available(reader: "LedgerReader", role: str) -> int:
    """On a site, the holders of tickets. A network's first blocks sell none, so the founder's nodes count."""
    own = {node for name, node in reader.read_nodes().items() if find_role(name) == role}
    if not is_site(reader):
        return len(own)
    holders = {ticket.owner for ticket in reader.query(queries.query_tickets) if ticket.role == role}
    return len(holders | (own & {coin.owner for coin in reader.genesis.coins}))


def choose_site_miners(reader: "LedgerReader") -> int:
    """How many miners a task on a site may take if its client names no number."""
    return max(min(count_available(reader, "miner"), _USUAL_MINERS), MIN_MINERS)
