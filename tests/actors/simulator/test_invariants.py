"""The invariants' checks can fail. Those on stakes and on results do so among the tests of the defences."""

import pytest

from actors.simulator import invariants
from chain.ledger.records import Coin
from chain.ledger.state import COINS, Overlay
from tests.actors.simulator.runs import start


@pytest.fixture
def trial():
    trial = start()
    trial.wait_until(lambda: trial.records, "the task is on the chain")
    return trial


def mint_coin(host):
    changes = Overlay()
    COINS.put(changes, bytes(67), Coin(1))
    host.disk.commit(changes.writes)


def test_a_task_that_has_not_ended_is_a_breach(trial):
    assert list(invariants.check_tasks_end(trial))


def test_a_coin_from_nowhere_is_a_breach_and_sets_its_replica_apart(trial):
    checks = (invariants.check_replicas_agree, invariants.check_coins_are_conserved)
    assert not any(list(check(trial)) for check in checks)
    mint_coin(trial.chronicle.find_best_replica()[0])
    assert all(list(check(trial)) for check in checks)


def test_a_block_that_verifiers_passed_without_a_replay_is_a_breach(monkeypatch):
    monkeypatch.setattr(
        "actors.miner.trainer.compute_nonce", lambda _: invariants.hash_of("nonce", bytes(32))
    )
    monkeypatch.setattr("actors.verifier.role.verify_iteration", lambda *_: bytes(32))
    trial = start()
    trial.wait_until(lambda: invariants.list_blocks(trial), "there is a block")
    assert list(invariants.check_blocks_replay(trial))
