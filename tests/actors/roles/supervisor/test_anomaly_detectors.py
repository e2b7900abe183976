import numpy as np
import pytest

from actors.roles.supervisor.anomaly_detectors import WINDOW_MESSAGES, AnomalyDetectors
from chain.work.numerics.message_map import pack_message_map
from tests.chain.task.scribe import Scribe

PARAMETERS = 1_800


def make_noise(random, count):
    indices = np.sort(random.choice(PARAMETERS, count, replace=False))
    return pack_message_map(indices, random.random(count) < 0.5)


def screen(make_odd_map, count=100, windows=3):
    """Why the third miner is suspected. The other two send `count` random entries a message."""
    scribe, detectors, random, causes = Scribe(), AnomalyDetectors(), np.random.default_rng(0), set()
    for number in range(windows * WINDOW_MESSAGES):
        maps = [make_noise(random, random.poisson(count)) for _ in range(2)]
        maps.append(make_odd_map(random, number, maps[0]))
        messages = [scribe.write(miner, message_map=it, started_ms=number) for miner, it in enumerate(maps)]
        for message in messages:
            detectors.add(message)
        for message_id, cause in detectors.find_suspects(scribe.assignment.miners):
            assert message_id == messages[2].signed.id
            causes.add(cause)
    return causes


def push(random, number, peer):
    """As dense as a peer's, and always the same way."""
    indices = np.sort(random.choice(110, 100, replace=False))
    return pack_message_map(indices, np.ones(100, bool))


@pytest.mark.parametrize("count", [0.2, 3, 100])
def test_miners_who_are_alike_raise_no_suspicion_however_sparse_their_maps(count):
    assert screen(lambda random, *_: make_noise(random, random.poisson(count)), count, windows=10) == set()


def test_one_odd_window_is_let_pass():
    assert (
        screen(lambda random, number, _: make_noise(random, 900 if number < WINDOW_MESSAGES else 100))
        == set()
    )


@pytest.mark.parametrize(
    ("make_odd_map", "cause"),
    [
        (lambda random, *_: make_noise(random, 900), "density"),
        (lambda *_: b"", "density"),
        (lambda random, number, peer: peer, "overlap"),
    ],
)
def test_a_miner_who_stands_out_is_suspected(make_odd_map, cause):
    assert screen(make_odd_map) == {cause}


def test_a_steady_push_fails_krum(monkeypatch):
    monkeypatch.setattr("actors.roles.supervisor.anomaly_detectors.WINDOW_MESSAGES", 2 * WINDOW_MESSAGES)
    assert screen(push, windows=4) == {"krum"}


def test_a_push_that_swings_round_fails_kardam(monkeypatch):
    def swing(random, number, peer):
        indices = np.sort(random.choice(110, 100, replace=False))
        return pack_message_map(indices, np.full(100, number // WINDOW_MESSAGES % 2 == 0))

    monkeypatch.setattr("actors.roles.supervisor.anomaly_detectors._krum", lambda sketches: {})
    assert screen(swing) == {"kardam"}


@pytest.mark.parametrize(
    ("backlogs", "is_suspect"),
    [((0.4, 0.5, 9.0), True), ((8.0, 7.0, 9.0), False), ((0.01, 0.01, 0.6), False)],
)
def test_a_residual_is_held_against_those_of_the_peers(backlogs, is_suspect):
    scribe, detectors, suspects = Scribe(), AnomalyDetectors(), []
    for miner in (2, 1, 0):
        detectors.add_backlog(scribe.write(miner).signed, backlogs[miner])
        suspects += detectors.find_suspects(scribe.assignment.miners)
    assert suspects == [(scribe.write(2).signed.id, "residual")] * is_suspect
