from collections import Counter

import pytest

from actors.cluster.errors import UnsuitableClusterError
from actors.cluster.placement import Machine, check_standing_members, place_roles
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


def test_miners_and_verifiers_share_the_gpus_and_nobody_else_takes_any():
    places = place_roles(NAMES, [machine(0), machine(1, gpus=2.0)], {})
    shares = {name: place.gpus for name, place in places.items() if place.gpus}
    assert Counter(map(find_role, shares)) == {"miner": 3, "verifier": 3}
    assert set(shares.values()) == {0.33}
    assert {places[name].machine.address for name in shares} == {"host1"}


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
