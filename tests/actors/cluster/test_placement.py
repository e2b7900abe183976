import random

import pytest

from actors.cluster.errors import UnsuitableClusterError
from actors.cluster.placement import Machine, check_standing_members, find_homes, place_roles
from actors.roles.catalogue import NodeCounts, find_role

NAMES = NodeCounts().list_names()


def machine(number, cpus=4.0, gpus=0.0, gibibytes=16):
    return Machine(f"id{number}", f"host{number}", cpus, gpus, gibibytes << 30)


def list_addresses(places, role):
    return sorted(place.machine.address for name, place in places.items() if find_role(name) == role)


@pytest.mark.parametrize("role", ["replica", "supervisor", "miner", "verifier", "evaluator"])
def test_each_role_spreads_over_the_machines(role):
    places = place_roles(NAMES, [machine(0), machine(1), machine(2)], {})
    assert list_addresses(places, role) == ["host0", "host1", "host2"]


def pack_like_ray(shares, gpus):
    """The tenants of each GPU. Ray puts a share on the fullest GPU that has room for it."""
    free, tenants = [10_000] * gpus, [[] for _ in range(gpus)]
    for name, share in shares:
        parts = round(share * 10_000)
        best = min((it for it in range(gpus) if free[it] >= parts), key=free.__getitem__)
        free[best] -= parts
        tenants[best].append(find_role(name))
    return tenants


@pytest.mark.parametrize("gpus", [1, 2, 3, 4, 8])
def test_miners_spread_over_all_gpus_in_whichever_order_they_start(gpus):
    for miners in (*range(2, 20), 101):
        names = NodeCounts(miner=miners).list_names()
        places = place_roles(names, [machine(0, cpus=64, gpus=float(gpus), gibibytes=64)], {})
        shares = [(name, place.gpus) for name, place in places.items() if place.gpus]
        roles = [find_role(name) for name, _ in shares]
        assert sorted(roles) == ["miner"] * miners + ["verifier"] * (3 if gpus > miners else 0)
        random.Random(miners).shuffle(shares)
        used = [tenants for tenants in pack_like_ray(shares, gpus) if "miner" in tenants]
        assert len(used) == min(miners, gpus)
        assert max(map(len, used)) == -(-miners // gpus)


def test_miners_go_where_the_gpus_are_and_each_gets_its_own():
    machines = [machine(0), machine(1, gpus=1.0), machine(2, gpus=3.0)]
    places = place_roles(NodeCounts(miner=4).list_names(), machines, {})
    assert list_addresses(places, "miner") == ["host1", "host2", "host2", "host2"]
    assert {name: it.gpus for name, it in places.items() if it.gpus} == {f"miner-{n}": 1 for n in range(4)}
    assert list_addresses(places, "verifier") == ["host0", "host1", "host2"]


def test_a_head_without_cpus_takes_only_the_wallets_agent():
    places = place_roles(NAMES, [machine(0, cpus=0.0), machine(1)], {"client-0": "host0"})
    assert {name: it.cpus for name, it in places.items() if it.machine.address == "host0"} == {"client-0": 0}


CHARTER = {"miner-0": "head", "miner-1": "a", "miner-2": "b"}


@pytest.mark.parametrize(
    ("keys", "changes"),
    [
        pytest.param({"head": ["miner-0"]}, {}, id="each machine has its own disk"),
        pytest.param(dict.fromkeys(["head", "a", "b"], CHARTER), {}, id="all share one home"),
        pytest.param(dict.fromkeys(["b", "a", "head"], CHARTER), {}, id="started from another machine"),
        pytest.param(dict.fromkeys(["head", "a", "c"], CHARTER), {"miner-2": None}, id="shared, b replaced"),
        pytest.param({"new": ["miner-0"], "a": ["miner-1"]}, {"miner-0": "new"}, id="a new address"),
        pytest.param({"a": ["miner-0"], "head": ["miner-1"]}, {"miner-0": "a"}, id="another's address"),
        pytest.param({"laptop": CHARTER}, dict.fromkeys(CHARTER, "laptop"), id="all copied to one machine"),
    ],
)
def test_the_charter_places_a_node_unless_its_key_has_moved(keys, changes):
    expected = {name: home for name, home in (CHARTER | changes).items() if home}
    assert find_homes(CHARTER, keys, here=next(iter(keys))) == expected


def test_a_node_returns_to_the_machine_with_its_key():
    homes = dict.fromkeys(["miner-0", "miner-1", "miner-2"], "host1")
    assert list_addresses(place_roles(NAMES, [machine(0), machine(1)], homes), "miner") == ["host1"] * 3


def test_only_a_replica_starts_anew_when_its_machine_is_gone():
    places = place_roles(NAMES, [machine(0)], {"miner-2": "host9", "replica-2": "host9"})
    assert set(NAMES) - set(places) == {"miner-2"}


@pytest.mark.parametrize("small", [machine(0, cpus=0.5), machine(0, gibibytes=1)])
def test_a_cluster_that_is_too_small_is_refused(small):
    with pytest.raises(UnsuitableClusterError, match="too small"):
        place_roles(NAMES, [small], {})


def test_a_replica_that_fled_moves_back_to_a_machine_of_its_own():
    homes = {"replica-0": "host0", "replica-1": "host0", "replica-2": "host2"}
    places = place_roles(NAMES, [machine(0), machine(1), machine(2)], homes)
    assert [places[name].machine.address for name in homes] == ["host0", "host1", "host2"]


def test_a_network_starts_without_one_of_its_three_machines_but_not_without_two():
    machines = [machine(0), machine(1), machine(2)]
    homes = {name: place.machine.address for name, place in place_roles(NAMES, machines, {}).items()}
    check_standing_members(place_roles(NAMES, machines[:2], homes), homes)
    with pytest.raises(UnsuitableClusterError, match=r"supervisor-\d \(on host1\).*not in the cluster"):
        check_standing_members(place_roles(NAMES, machines[:1], homes), homes)


def test_a_joined_site_needs_no_standing_members_and_its_gateway_no_cpu():
    head, worker = Machine("a", "10.0.0.1", 0, 0, 1 << 30), Machine("b", "10.0.0.2", 2, 0, 1 << 30)
    homes = {"gateway-0": head.address, "miner-0": "10.0.0.3", "miner-1": "10.0.0.3"}
    places = place_roles(["replica-0", "miner-0", "miner-1", "gateway-0"], [head, worker], homes)
    assert {name: place.machine for name, place in places.items()} == {"replica-0": worker, "gateway-0": head}
    check_standing_members(places, homes)
