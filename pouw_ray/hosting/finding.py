"""Connecting to a network that is running already."""

from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from actors.cluster.errors import ClusterRefusedError
from actors.runtime.home import Home
from pouw_ray.errors import InputError
from pouw_ray.hosting import daemon

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment


class NotRunning(InputError):  # noqa: N818
    """There is no network to connect to. Some commands catch this, and carry on without one."""


def find_network(
    address: str | None, home: str | PathLike[str] | None
) -> tuple["Deployment", str, ExitStack]:
    """Returns the network, its Ray's address, and what disconnects from that Ray."""
    link = daemon.read_link(Home(Path(home))) if home is not None and address is None else None
    if home is not None and address is None and link is None:
        raise NotRunning(f"no network is running on {home}; start one with `pouw network up`")

    from actors.cluster.connection import RayConnection
    from actors.cluster.deployment import Deployment

    with ExitStack() as cleanup:
        try:
            connection = (
                RayConnection(link.address, token=link.token) if link else RayConnection(address or "auto")
            )
        except ClusterRefusedError:
            if link is None:
                raise
            raise NotRunning(f"the Ray that {home} last ran on, at {link.address}, is gone") from None
        cleanup.callback(connection.close)
        deployment = Deployment.find()
        is_anothers = (
            link and deployment and home and deployment.home.path.resolve() != Home(Path(home)).path.resolve()
        )
        if deployment is None or is_anothers:
            raise NotRunning(
                f"no network is running at {connection.address}; start one with `pouw network up`"
            )
        return deployment, connection.address, cleanup.pop_all()
