"""Two owners' sites, each on a Ray of its own, that meet on loopback."""

import json
import socket
from collections import Counter

import pytest

import pouw_ray
from pouw_ray.network import stop_network
from tests.pouw_ray.network.test_operation import SMALL
from tests.pouw_ray.processes import DIGITS, pouw, pouw_json, wait_until

pytestmark = pytest.mark.ray

OWN = ("miner-0", "miner-1")
FEWEST = {"verifiers": 1, "evaluators": 1, "preset": "quick", "params": {"verifiers": 1, "evaluators": 1}}


@pytest.fixture
def listen():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def guest(tmp_path):
    yield tmp_path / "guest"
    stop_network(tmp_path / "guest", None)


def test_a_guest_joins_earns_and_leaves(tmp_path, listen, guest):
    with pouw_ray.Network.start(2, home=tmp_path / "founder", listen=listen, **FEWEST) as network:
        joined = pouw_json("network", "join", network.invite(coins=100), "--home", guest)
        nodes = {node["name"]: node["address"] for node in joined["nodes"]}
        assert sorted(nodes) == ["client-0", "gateway-0", "miner-0", "replica-0"]
        assert network.invites() == []

        task = pouw_ray.Task.from_dict(SMALL | {"stop": {"epochs": 2}})
        payouts = network.submit(pouw_ray.Dataset.digits(), task).result(timeout=120).to_dict()["payouts"]
        paid = {payout["address"] for payout in payouts if payout["role"] == "miner" and payout["earned"]}
        assert len(paid) == 3
        assert nodes["miner-0"] in paid

        with pytest.raises(pouw_ray.InputError, match="close that first"):
            pouw_ray.Network.join(network.invite(), home=guest)
        with pytest.raises(pouw_ray.PouwError, match="pouw network down"):
            network.leave()
        assert pouw_json("network", "leave", "--home", guest) == {"running": False, "unfetched": []}
    balances = pouw_ray.Chain.open(guest).balances()
    assert sum(it["staked"] for it in balances) == 0
    assert sum(it["spendable"] + it["immature"] for it in balances) > 100


@pytest.mark.slow
def test_invites_are_used_once_and_a_joined_home_keeps_its_nodes(tmp_path, listen, guest):
    def join(invite, *flags, **how):
        return pouw("network", "join", invite, "--home", guest, *flags, **how)

    def count_tickets():
        return Counter(it["name"] for it in pouw_ray.Chain.open(guest).tickets() if it["name"] in OWN)

    with pouw_ray.Network.start(2, home=tmp_path / "founder", listen=listen, **FEWEST) as network:
        before = network.wallet().balance()["spendable"]
        revoked = network.invite(coins=500)
        assert [it["coins"] for it in network.invites()] == [500]
        assert network.revoke_invite(revoked) == 500
        assert network.wallet().balance()["spendable"] == pytest.approx(before, abs=0.001)
        assert "has been used" in join(revoked, "--miners", 2, expect=2).stderr
        pouw("network", "status", "--home", guest, expect=1)

        invite = network.invite(coins=15)
        assert "fewer workers" in join(invite, expect=2).stderr
        join(invite, "--miners", 1)
        assert count_tickets() == {"miner-0": 1}
        join(invite)
        join(network.invite(coins=400), "--miners", 2, "--max-hours", 1)
        assert set(count_tickets()) == {"miner-0", "miner-1"}

        pouw("network", "leave", "--home", guest)
        spare = sum(it["spendable"] for it in pouw_ray.Chain.open(guest).balances() if it["name"] in OWN)
        assert pouw_json("wallet", "collect", "--home", guest)["coins"] == pytest.approx(spare, abs=0.001)
        (tmp_path / "task.json").write_text(json.dumps(SMALL))
        result = pouw_json("train", DIGITS, "--task", "task.json", "--home", guest, cwd=tmp_path)
        assert (len(result["miners"]), count_tickets()) == (2, {})

        names = [node["name"] for node in pouw_json("network", "up", "--home", guest)["nodes"]]
        assert sorted(names) == ["client-0", "gateway-0", "miner-0", "miner-1", "replica-0"]
        wait_until(lambda: len(count_tickets()) == 2)
    assert "cannot reach" in pouw("network", "join", invite, "--home", tmp_path / "late", expect=1).stderr
    assert not (tmp_path / "late").exists()
