"""Bringing a network up: its Ray, its actors, and coins for nodes that are new."""

import logging
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from actors.roles.catalogue import find_role
from actors.roles.founding import NODE_FUNDS_ATOMS
from actors.roles.participant.wallet import FEE_ATOMS
from actors.roles.replica import queries
from actors.runtime.home import Home
from chain.errors import Invalid
from chain.ledger.types.transactions import Output
from chain.params import Params
from pouw_ray.errors import InputError, PouwError
from pouw_ray.formatting.descriptions import DEFAULT_WALLET, name_agent
from pouw_ray.hosting import daemon
from pouw_ray.wallet import transfer

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment, Overrides

logger = logging.getLogger(__name__)

_FUNDING_SECONDS = 300


def bring_up(
    home: Home,
    names: list[str],
    params: Params,
    overrides: "Overrides",
    address: str | None,
    detached: bool,
    cleanup: ExitStack,
    is_scratch: bool,
) -> tuple["Deployment", str]:
    """Returns the network and its Ray's address. What must be undone at the end is added to `cleanup`."""
    from actors.cluster.connection import RayConnection
    from actors.cluster.deployment import Deployment, erase_elsewhere, launch

    if (running := daemon.read_link(home)) and running.pid:
        raise InputError(f"a network is running on {home.path} already; connect to it, or stop it first")
    with ExitStack() as on_failure:
        link = daemon.start_daemon(home, len(names)) if detached and address is None else None
        if link:
            on_failure.callback(daemon.remove_link, home)
            on_failure.callback(daemon.stop_daemon, link)
            # At once, so that `pouw network down` finds this Ray even if this process is killed.
            daemon.write_link(home, link)
        connection = RayConnection(
            link.address if link else address, len(names), link.token if link else None
        )
        cleanup.callback(connection.close)
        if other := Deployment.find():
            raise InputError(
                f"the network of {other.home.path} is running on this Ray already; connect to it"
            )
        if is_scratch and not connection.is_embedded:
            cleanup.callback(erase_elsewhere, home)
        is_new = home.read_charter() is None
        deployment = launch(home, names, params, overrides, detached)
        if not connection.is_embedded:
            (on_failure if detached else cleanup).callback(deployment.stop)
        if detached and link is None:
            daemon.write_link(home, daemon.DaemonInfo(connection.address))
        if not is_new:
            _fund_newcomers(deployment)
        on_failure.pop_all()
    return deployment, connection.address


def make_scratch_home(cleanup: ExitStack) -> Path:
    path = Path(tempfile.mkdtemp(prefix="pouw-home-"))
    cleanup.callback(shutil.rmtree, path, ignore_errors=True)
    return path


def _fund_newcomers(deployment: "Deployment") -> None:
    """Nodes that were added after the genesis block need coins for their tickets."""
    workers = tuple(
        node for name, node in deployment.read_nodes().items() if find_role(name) not in ("replica", "client")
    )
    balances = zip(workers, deployment.query(queries.query_balances, workers), strict=True)
    outputs = tuple(
        Output(node, NODE_FUNDS_ATOMS) for node, it in balances if not it.spendable_atoms + it.staked_atoms
    )
    try:
        if outputs:
            transfer(deployment, name_agent(DEFAULT_WALLET), outputs, FEE_ATOMS, _FUNDING_SECONDS)
    except (Invalid, PouwError) as error:
        # The network must start all the same, or nobody could ever refill the wallet.
        logger.warning(
            "%d nodes have no coins for tickets, and the default wallet did not fund them: %s",
            len(outputs),
            error,
        )
