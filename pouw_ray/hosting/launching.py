"""Bringing a network up: its Ray, its actors, and coins for nodes that are new."""

import logging
import shutil
import tempfile
from collections import defaultdict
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
    from actors.cluster.connection import RayConnection, check_room
    from actors.cluster.deployment import Deployment, launch
    from actors.cluster.errands import erase_elsewhere

    if (running := daemon.read_link(home)) and running.pid:
        raise InputError(f"a network is running on {home.path} already; connect to it, or stop it first")
    if address is None:
        check_room(len(names), detached)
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
        _warn_of_shared_home(home)
        _warn_of_unused_gpus(deployment, names)
        if not is_new:
            _fund_newcomers(deployment)
        on_failure.pop_all()
    return deployment, connection.address


def make_scratch_home(cleanup: ExitStack) -> Path:
    path = Path(tempfile.mkdtemp(prefix="pouw-home-"))
    cleanup.callback(shutil.rmtree, path, ignore_errors=True)
    return path


def _warn_of_shared_home(home: Home) -> None:
    """LMDB maps its files into memory and locks them, and a network file system keeps neither promise."""
    charter, keyed = home.read_charter(), home.list_keyed()
    # A replica that has moved leaves its old key behind, so it proves nothing.
    nodes = [it for it in charter.nodes if find_role(it.name) != "replica"] if charter else []
    is_shared = len({entry.machine for entry in nodes if entry.name in keyed}) > 1
    if kind := home.find_network_file_system() or (is_shared and "shared by several machines"):
        logger.warning(
            "%s is on a network file system (%s), but LMDB stores must not be on NFS or the like, which can "
            "corrupt them; use a home on each machine's own disk",
            home.path,
            kind,
        )


def _warn_of_unused_gpus(deployment: "Deployment", names: list[str]) -> None:
    by_reason = defaultdict(list)
    for name, health in deployment.check_health(names).items():
        if health and health.gpu_error:
            by_reason[health.gpu_error].append(name)
    for reason, nodes in by_reason.items():
        logger.warning("%s will compute on the CPU, and not on a GPU: %s", ", ".join(nodes), reason)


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
