"""The invariants' checks can fail. Those on stakes and on results do so among the tests of the defences."""

import pytest

from actors.simulator import invariants
from chain.ledger.state.tables import COINS
from chain.ledger.types.records import Coin
from chain.storage import Overlay
from tests.actors.simulator.runs import start


@pytest.fixture
def simulation():
    simulation = start()
    simulation.wait_until(lambda: simulation.records, "the task is on the chain")
    return simulation


def mint_coin(host):
    changes = Overlay()
    COINS.put(changes, bytes(67), Coin(1))
    host.disk.commit(changes.writes)


def test_a_task_that_has_not_ended_is_a_breach(simulation):
    assert list(invariants.check_tasks_end(simulation))


def test_a_coin_from_nowhere_is_a_breach_and_sets_its_replica_apart(simulation):
    checks = (invariants.check_replicas_agree, invariants.check_coins_are_conserved)
    assert not any(list(check(simulation)) for check in checks)
    mint_coin(simulation.event_log.find_best_replica()[0])
    assert all(list(check(simulation)) for check in checks)


def test_a_block_that_verifiers_passed_without_a_replay_is_a_breach(monkeypatch):
    monkeypatch.setattr(
        "actors.roles.miner.trainer.compute_nonce", lambda _: invariants.hash_of("nonce", bytes(32))
    )
    monkeypatch.setattr("actors.roles.verifier.role.verify_iteration", lambda *_: bytes(32))
    simulation = start()
    simulation.wait_until(lambda: invariants.list_blocks(simulation), "there is a block")
    assert list(invariants.check_blocks_replay(simulation))
