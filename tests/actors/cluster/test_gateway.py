"""A site's gateway on Ray: how packets reach it, and how it comes back."""

import os
import signal
import socket
from contextlib import closing, suppress

import pytest
import ray

from actors.cluster import directory
from actors.cluster.connection import RayConnection
from actors.cluster.errors import ClusterError, UnsuitableClusterError
from actors.cluster.launch import launch
from actors.cluster.transport import RayTransport
from actors.core.context import CachePacket, Send, SendCached
from actors.core.links import Contact, unwrap_outbound, wrap_outbound
from actors.roles.gateway.identity import GatewayConfig
from actors.roles.gateway.role import Gateway
from actors.runtime.bootstrap import fetch_genesis
from actors.runtime.home import Charter, Home, SiteSettings
from tests.actors.runtime.sites import find_free_address, found
from tests.pouw_ray.processes import wait_until

pytestmark = [pytest.mark.ray, pytest.mark.slow]


@pytest.fixture(scope="module", autouse=True)
def session():
    with closing(RayConnection(None, 3)):
        yield


def test_packets_for_strangers_go_to_the_gateway_and_cost_one_look_at_the_directory(monkeypatch):
    @ray.remote(num_cpus=0)
    class Recorder:
        def __init__(self):
            self.packets = []

        def deliver(self, *packets):
            self.packets += packets

        def send_out(self, to, packet):
            self.deliver(wrap_outbound(to, packet))

        def read(self):
            return self.packets

    sender, gateway, local, far = (bytes([index]) * 33 for index in range(4))
    actors = [
        Recorder.options(name=it, namespace=directory.NAMESPACE).remote() for it in ("gateway-9", "miner-9")
    ]
    directory.register("gateway-9", gateway)
    transport, large, looks, read_nodes = (
        RayTransport("here", sender, gateway),
        bytes(1 << 20),
        [],
        directory.read_nodes,
    )
    # It starts after the transport has read the directory.
    directory.register("miner-9", local)
    monkeypatch.setattr(directory, "_RETRY_SECONDS", 0)
    monkeypatch.setattr(directory, "read_nodes", lambda: looks.append(1) or read_nodes())
    for _ in range(3):
        transport.perform([Send((local, far), b"small")])
    transport.perform([CachePacket(b"key", large), SendCached(far, b"key"), SendCached(local, b"key")])
    outbound, inside = ray.get([actor.read.remote() for actor in actors])
    assert inside == [b"small"] * 3 + [large]
    assert list(map(unwrap_outbound, outbound)) == [([far], b"small")] * 3 + [([far], large)]
    assert (len(looks), far in transport._ipc._retry_at) == (2, False)


def test_a_joined_site_listens_and_its_killed_gateway_comes_back_without_the_site_file(tmp_path):
    home, genesis, address = Home(tmp_path), found().genesis, find_free_address()
    home.write_charter(Charter(genesis, ()))
    home.write_site(SiteSettings(address, GatewayConfig((address,)), cores=1))
    names = ["replica-0", "gateway-0"]
    with (
        socket.create_server((address.host, address.port)),
        pytest.raises(UnsuitableClusterError, match="taken"),
    ):
        launch(home, names, genesis.params, {}, False)
    deployment = launch(home, names, genesis.params, {}, False)
    (tmp_path / "site").unlink()
    os.kill(deployment.check_health(names)["gateway-0"].pid, signal.SIGKILL)
    # A wallet's agent that starts later finds the gateway too.
    deployment.start_client("client-0", None)

    def read_full_status():
        with suppress(ClusterError):
            status = deployment.call("gateway-0", Gateway.read_status)
            return status if {role for _, role in status.own.nodes} == {"replica", "client"} else None

    status = wait_until(read_full_status)
    assert fetch_genesis(Contact(status.own.site, address, status.pin), genesis.hash) == genesis
    health = deployment.check_health([*names, "client-0"]).values()
    assert len(set().union(*(os.sched_getaffinity(it.pid) for it in health))) == 1
