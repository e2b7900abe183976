"""A payment counts as made only once a block holds that very transaction."""

import pytest

from actors.core import wire
from actors.roles.client.role import Client
from actors.roles.replica.queries import query_balances, query_payment
from actors.runtime import calls
from actors.simulator.packet_filter import read_as
from actors.simulator.world import World
from chain.ledger.state.tables import list_coins
from chain.ledger.types.transactions import Output, Transfer
from pouw_ray import PouwError, wallet
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger.cast import ALICE, BOB
from tests.chain.ledger.kit import Chain


class SimulatedDeployment:
    """Takes the wallet's calls to a simulated network, in which each call lets a little time pass."""

    def __init__(self):
        self.world = World(seed=0)
        self.client = self.world.get_role("client-0", Client)
        self.disk = self.world.hosts["replica-0"].disk
        assert self.world.run_until(lambda: self.client.link.view, 5_000)

    def call(self, name, method, *arguments):
        result = self.world.command(name, lambda: self._ask(method, self.client, arguments))
        self.world.run_for(20)
        return result

    def query(self, query, *arguments):
        return self._ask(query, self.disk, arguments)

    def read_nodes(self):
        return {name: host.keys.node for name, host in self.world.hosts.items()}

    def ask_each(self, names, query):
        return {name: self._ask(query, self.world.hosts[name].disk, ()) for name in names}

    def _ask(self, function, subject, arguments):
        return calls.read_answer(function, calls.answer(function, subject, calls.pack_arguments(arguments)))


def test_a_payment_is_confirmed_unless_another_transaction_took_its_coins(monkeypatch):
    monkeypatch.setattr(wallet, "POLL_SECONDS", 0)
    network = SimulatedDeployment()
    client, world = network.client, network.world
    wallet.transfer(network, "client-0", (Output(BOB.node, 5),), 1, 60)
    assert query_balances(network.disk, (BOB.node,))[0].spendable_atoms == 5

    # As a copy of the key would: the same coin, and the wallet does not know of it.
    rival = world.command(
        "client-0", lambda: client.wallet.pay(client.link.view, Transfer(), 0, (Output(ALICE.node, 7),), 1)
    )
    client.wallet.release(rival.id)
    world.run_for(10)
    # With no word from the replica, the wallet sees only that its coin is gone.
    world.is_blocked = lambda _, __, packet: bool(read_as(wire.Refusal, world.genesis.hash, packet))
    with pytest.raises(PouwError, match="another transaction spent its coins"):
        wallet.transfer(network, "client-0", (Output(BOB.node, 7),), 1, 60)
    assert [it.spendable_atoms for it in query_balances(network.disk, (ALICE.node, BOB.node))] == [7, 5]


def test_a_payment_that_a_fork_has_undone_is_absent():
    chain = Chain()
    fork, payment = chain.fork(), chain.transfer(ALICE, BOB, 1)
    chain.mine(payment)
    chain.mine()
    bench = Bench.following(chain)
    assert query_payment(bench.disk, payment, 0) == "mined"
    fork.mine_to(4)
    bench.sync(fork)
    assert query_payment(bench.disk, payment, 0) == "absent"


def test_no_payment_is_made_from_a_view_that_is_behind_the_chain(monkeypatch):
    monkeypatch.setattr(wallet, "POLL_SECONDS", 0)
    network = SimulatedDeployment()
    stale = network.client.link.view
    wallet.transfer(network, "client-0", (Output(BOB.node, 5),), 1, 60)
    # As when the agent starts again, and follows a replica that has lost its store.
    network.client.link.view = stale
    wallet.transfer(network, "client-0", (Output(BOB.node, 7),), 1, 60)
    assert sorted(coin.atoms for _, coin in list_coins(network.disk, BOB.node)) == [5, 7]
