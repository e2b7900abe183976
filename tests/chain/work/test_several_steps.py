"""A layer list that takes several optimiser steps in an iteration."""

import numpy as np
import pytest
from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Invalid
from chain.work import Adam, Constant, Cosine, SeveralSteps, Sgd
from chain.work.layers import Dense, Dropout, Relu
from chain.work.numerics.message_map import unpack_message_map
from tests.chain.work.examples import START, make_config, make_engine, make_rows
from tests.chain.work.golden import compute_hashes


def make_stepped(*layers, rate=Constant(), **changes):  # noqa: B008
    return make_config(*layers, **{"schedule": SeveralSteps(rate, 10), "arithmetic": 3, **changes})


@pytest.mark.parametrize("optimizer", [Sgd(0.1), Sgd(0.1, momentum=0.5, weight_decay=0.01), Adam(0.01)])
def test_it_takes_the_steps_of_a_lone_miner_and_then_sends_once(optimizer):
    stepped, silent = make_stepped(optimizer=optimizer), make_config(optimizer=optimizer, tau=1e12)
    rows, engine, lone = make_rows(stepped)[:37], make_engine(stepped), make_engine(silent)
    state, wanted = engine.initial_state(), lone.initial_state()
    losses = [lone.iterate(wanted, rows[start : start + 10], (), START).loss for start in range(0, 37, 10)]
    outcome = engine.iterate(state, rows, (), START)
    indices, votes = unpack_message_map(outcome.message_map)
    assert len(indices) and list(indices) == list(np.flatnonzero(abs(wanted.residual) > np.float32(0.05)))
    wanted.residual[indices] -= np.float32(0.05) * votes.astype(np.float32)
    assert np.array_equal(state.residual, wanted.residual) and state.steps == 4
    assert outcome.loss == pytest.approx(np.average(losses, weights=[10, 10, 10, 7]))


def test_every_back_end_gives_the_committed_hashes(backend):
    configs = [
        make_stepped(Dense(16), Relu(), Dropout(0.2), Dense(3), rate=Cosine()),
        make_stepped(optimizer=Adam(0.01), tau=2.0),
        make_stepped(optimizer=Sgd(1e9)),
    ]
    found = hash_of("golden", [compute_hashes(config, backend) for config in configs])
    assert found.hex()[:32] == "76bea648228cf55862697d96e0420aba"


def test_the_first_arithmetic_does_not_admit_it():
    with pytest.raises(Invalid, match="extended arithmetic"):
        replace(make_stepped(), arithmetic=1).check()
