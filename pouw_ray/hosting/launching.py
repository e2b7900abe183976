"""Bringing a network up: its Ray and its actors."""

import logging
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from actors.roles.catalogue import find_role
from actors.runtime.home import Charter, Home, SiteSettings, lock_folder
from chain.params import Params
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.hosting import daemon
from pouw_ray.hosting.settings import has_joined
from pouw_ray.hosting.waiting import OnProgress

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment
    from actors.cluster.launch import Overrides

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Launch:
    """What is to start. It has been checked, but nothing has been written yet."""

    home: Home
    names: list[str]
    params: Params
    overrides: "Overrides"
    site: SiteSettings | None
    # None if the network is yet to be founded.
    charter: Charter | None


def bring_up(
    plan: Launch,
    address: str | None,
    detached: bool,
    cleanup: ExitStack,
    prepare: Callable[["Deployment"], None],
    is_scratch: bool = False,
) -> tuple["Deployment", str]:
    """Returns the network and its Ray's address. What must be undone at the end is added to `cleanup`.

    `prepare` is the last step. If it fails, the network stops like after any other.
    """
    from actors.cluster.connection import RayConnection, check_room
    from actors.cluster.deployment import Deployment
    from actors.cluster.errands import erase_elsewhere
    from actors.cluster.launch import launch

    home, names = plan.home, plan.names
    lock = cleanup.enter_context(lock_folder(home.path))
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
        if plan.site:
            _write_site(plan, plan.site, on_failure)
        deployment = launch(home, names, plan.params, plan.overrides, detached)
        if not connection.is_embedded:
            (on_failure if detached else cleanup).callback(deployment.stop)
        if detached and link is None:
            daemon.write_link(home, daemon.DaemonInfo(connection.address))
        _warn_of_shared_home(home)
        _warn_of_unused_gpus(deployment, names)
        prepare(deployment)
        on_failure.pop_all()
    if detached:
        lock.close()
    return deployment, connection.address


def _write_site(plan: Launch, site: SiteSettings, on_failure: ExitStack) -> None:
    """A start that fails takes back its --listen, which would otherwise spoil the next one too."""
    home, old = plan.home, plan.home.read_site()
    if old is None and not has_joined(plan.charter):
        on_failure.callback((home.path / "site").unlink, missing_ok=True)
    else:
        unheard = replace(site, listen=None, gateway=replace(site.gateway, advertised=()))
        on_failure.callback(home.write_site, old or unheard)
    home.write_site(site)
    if plan.charter and home.read_charter() is None:
        home.write_charter(plan.charter)


@translated()
def wait_for_machines(address: str, count: int, on_progress: OnProgress) -> None:
    """`ray up` returns before the workers have joined, and a node stays where it first starts."""
    from actors.cluster.connection import RayConnection
    from actors.cluster.spawning import list_machines

    with closing(RayConnection(address)):
        while (present := len(list_machines())) < count:
            on_progress("waiting for the cluster's machines", present, count)
            time.sleep(1)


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
