import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from chain.errors import Invalid, Reason
from chain.work import evaluate, explain_divergence, hash_tally, open_engine
from chain.work.backends import Backend
from chain.work.config.optimizers import Adam, Sgd
from chain.work.config.training_config import metric_names
from chain.work.layers import Dense
from chain.work.model.parameters import initial_weights
from chain.work.numerics.divergence import LOSS_EXPLODED, OVERFLOW, RESIDUAL_RUNAWAY
from chain.work.numerics.message_map import check_message_map, pack_message_map, unpack_message_map
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import StateBytes, compact_tally, encode_tally
from tests.chain.work.examples import (
    REGRESSION,
    SEED,
    START,
    make_batches,
    make_config,
    make_engine,
    make_rows,
    tally_of,
    train,
)
from tests.chain.work.golden import CONFIGS


def first_residual(config, step=START):
    """With a tau that is never reached, this is the first direction."""
    engine = make_engine(structs.replace(config, tau=1e9))
    state = engine.initial_state()
    engine.iterate(state, make_rows(config), [], step)
    return np.frombuffer(engine.dump_state(state).residual, np.float32)


@pytest.mark.parametrize("name", [name for name in CONFIGS if name != "diverging"])
def test_the_tally_model_learns(name):
    config = CONFIGS[name]
    engine, batches = make_engine(config, Backend()), make_batches(make_rows(config))
    states, outcomes = train(engine)
    before, after = (engine.validate(state, batches) for state in (engine.initial_state(), states[1]))
    assert not any(outcome.divergence for outcome in outcomes)
    assert after["loss"] < before["loss"] / 2
    assert tuple(engine.validate(states[1], batches, metric_names(config))) == metric_names(config)


def test_the_map_names_what_passed_tau_and_the_rest_stays_behind():
    config = make_config()
    engine, direction = make_engine(config), first_residual(config)
    state = engine.initial_state()
    outcome = engine.iterate(state, make_rows(config), [], START)
    check_message_map(outcome.message_map, config.parameter_count)
    votes = np.sign(direction) * (abs(direction) > config.tau)
    assert (tally_of(config, [outcome]) == votes).all()
    assert set(unpack_message_map(outcome.message_map)[1]) == {-1, 1}
    assert (
        np.frombuffer(engine.dump_state(state).residual, np.float32) == direction - votes * config.tau
    ).all()


def test_the_weights_hash_is_that_of_the_tally_of_all_maps():
    config = make_config()
    _, outcomes = train(make_engine(config), 5)
    assert outcomes[-1].end.weights == hash_tally(tally_of(config, outcomes))


def test_the_order_of_peer_maps_does_not_matter():
    engine = make_engine(make_config())
    maps, rows = [outcome.message_map for outcome in train(engine, 3)[1]], make_rows(engine.config)
    forward, backward, none = (
        engine.iterate(engine.initial_state(), rows, each, START) for each in (maps, maps[::-1], [])
    )
    assert forward == backward != none


def test_the_gradient_is_taken_where_the_residual_leads():
    engine = make_engine(make_config(tau=1e9))
    state, rows = engine.initial_state(), make_rows(engine.config)
    outcomes = [engine.iterate(state, rows, [], START) for _ in range(30)]
    assert not any(outcome.message_map for outcome in outcomes)
    assert outcomes[-1].loss < outcomes[0].loss / 2


def test_the_precursor_depends_on_the_residual_even_when_nothing_public_but_its_hash_does():
    engine = make_engine(make_config(tau=1e9))
    rows = make_rows(engine.config)
    one, other = (engine.iterate(engine.initial_state(), batch, [], START) for batch in (rows, rows[1:]))
    assert (one.message_map, one.end.weights) == (other.message_map, other.end.weights)
    assert one.precursor != other.precursor
    assert one.end.residual != other.end.residual


def test_weight_decay_and_the_schedule_enter_the_residual():
    plain = make_config()
    decayed = first_residual(make_config(optimizer=Sgd(0.1, weight_decay=0.5)))
    np.testing.assert_allclose(decayed, first_residual(plain) + 0.5 * initial_weights(plain, SEED), atol=1e-7)
    assert (first_residual(CONFIGS["step"], replace(START, epoch=3)) == first_residual(plain) / 2).all()


def test_dropout_differs_by_miner_and_iteration():
    steps = START, replace(START, miner=1), replace(START, iteration=1)
    assert len({first_residual(CONFIGS["dropout"], step).tobytes() for step in steps}) == 3


@pytest.mark.parametrize(("initializer", "variance"), [("xavier", 2 / 400), ("he", 2 / 100)])
def test_initial_weights_have_their_variance_and_follow_the_seed(initializer, variance):
    config = make_config(Dense(300), input_shape=(100,), initializer=initializer)
    weights = initial_weights(config, SEED)
    assert np.square(weights[:30_000]).mean() == pytest.approx(variance, rel=0.02)
    assert not weights[30_000:].any()
    assert (weights != initial_weights(config, b"other")).any()


def test_a_dumped_state_stays_as_it_was_and_replays_on_any_back_end(backend):
    config = CONFIGS["cnn"]
    miner, verifier, rows = make_engine(config, Backend()), make_engine(config, backend), make_rows(config)
    (state, _), outcomes = train(miner, 3)
    loaded = verifier.load_state(miner.dump_state(state))
    dumped = verifier.dump_state(loaded)
    assert verifier.hash_state(loaded) == outcomes[-2].end
    expected = miner.iterate(state, rows, [], START)
    assert verifier.iterate(loaded, rows, [], START) == expected
    assert verifier.iterate(verifier.load_state(dumped), rows, [], START) == expected


@pytest.mark.parametrize("name", ["cnn", "diverging"])
def test_repeating_changes_a_state_as_iterating_does(backend, name):
    engine, rows = make_engine(CONFIGS[name], backend), make_rows(CONFIGS[name])
    iterated, repeated, maps = engine.initial_state(), engine.initial_state(), []
    for _ in range(5):
        engine.repeat(repeated, rows, maps, START)
        maps = [engine.iterate(iterated, rows, maps, START).message_map]
        assert engine.dump_state(repeated) == engine.dump_state(iterated)


@pytest.mark.parametrize("name", ["cnn", "mean_squared_error"])
def test_a_batch_may_be_one_read_only_row(backend, name):
    row = make_rows(CONFIGS[name])[:1]
    row.features.flags.writeable = False
    engines = make_engine(CONFIGS[name], backend), make_engine(CONFIGS[name], Backend())
    ours, reference = (engine.iterate(engine.initial_state(), row, [], START) for engine in engines)
    assert ours == reference
    assert not ours.divergence


def test_validation_changes_nothing_and_scores_the_delivered_model():
    engine = make_engine(CONFIGS["dropout"])
    (_, state), outcomes = train(engine, 10)
    rows = make_rows(engine.config)
    model = engine.build_model(tally_of(engine.config, outcomes), [])
    assert engine.validate(state, make_batches(rows)) == evaluate(model, rows)
    assert engine.hash_state(state) == outcomes[-1].end


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("tally", lambda data: data[:-1]),
        ("tally", lambda data: data + np.int32(128).tobytes()),
        ("tally", lambda data: b"\x80" + data[1:]),
        ("tally", lambda data: b"\x80" + data[1:] + np.int32(128).tobytes() + bytes(1)),
        ("tally", lambda data: b"\x80" + data[1:] + np.int32(127).tobytes()),
        ("tally", lambda data: b"\x80" + data[1:] + np.int32(-127).tobytes()),
        ("residual", lambda data: data + bytes(4)),
        ("optimizer", lambda data: b""),
        ("residual", lambda data: np.float32("nan").tobytes() + data[4:]),
        ("optimizer", lambda data: data[:-4] + np.float32("inf").tobytes()),
        ("optimizer", lambda data: b"\xff" * 8 + data[8:]),
    ],
)
def test_an_impossible_state_is_refused(backend, field, change):
    engine = make_engine(CONFIGS["adam"], backend)
    data = engine.dump_state(engine.initial_state())
    with pytest.raises(Invalid) as caught:
        engine.load_state(structs.replace(data, **{field: change(getattr(data, field))}))
    assert caught.value.reason is Reason.BAD_STATE


@pytest.mark.parametrize("name", ["adam", "cnn", "tanh"])
@pytest.mark.parametrize("seed", range(12))
def test_a_wild_state_gives_the_same_finite_result_everywhere(backend, name, seed):
    config, random = CONFIGS[name], np.random.default_rng(seed)
    count, rows = config.parameter_count, make_rows(config, 20)
    tally = random.integers(-(2**31), 2**31, count, np.int32) >> int(random.choice([0, 14, 28, 31]))
    residual, averages = (
        (random.uniform(-1, 1, size) * random.choice([1e-42, 1.0, 1e4, 3e38])).astype(np.float32)
        for size in (count, count * config.optimizer.average_count)
    )
    data = StateBytes(
        encode_tally(compact_tally(tally)),
        residual.tobytes(),
        bytes(8) + (abs(averages) if seed % 2 else averages).tobytes(),
    )
    results = []
    for engine in make_engine(config, backend), make_engine(config, Backend()):
        state = engine.load_state(data)
        outcome, metrics = engine.iterate(state, rows, [], START), engine.validate(state, [rows])
        assert all(map(math.isfinite, [outcome.loss, *metrics.values()]))
        assert engine.hash_state(engine.load_state(engine.dump_state(state))) == outcome.end
        results.append((outcome, metrics, evaluate(engine.build_model(tally, [rows]), rows, engine.backend)))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("config", "code", "advice"),
    [
        (make_config(optimizer=Adam(1e9)), OVERFLOW, "learning_rate"),
        (make_config(Dense(1), optimizer=Sgd(1.0), **REGRESSION), LOSS_EXPLODED, "learning_rate"),
        (make_config(tau=1e-4, optimizer=Sgd(1e-4)), RESIDUAL_RUNAWAY, "raise tau"),
    ],
)
def test_divergence_is_named_and_sends_nothing(backend, config, code, advice):
    outcomes = train(make_engine(config, backend), 20)[1]
    assert outcomes == train(make_engine(config, Backend()), 20)[1]
    turn = next(turn for turn, outcome in enumerate(outcomes) if outcome.divergence)
    diverged, engine = outcomes[turn], make_engine(config)
    fresh = engine.hash_state(engine.initial_state())
    assert (diverged.divergence, diverged.message_map) == (code, b"")
    assert diverged.end == structs.replace(fresh, weights=hash_tally(tally_of(config, outcomes[:turn])))
    assert math.isfinite(diverged.loss)
    assert advice in explain_divergence(code)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows[:0],
        lambda rows: Rows(rows.features[:, 1:], rows.targets),
        lambda rows: Rows(rows.features.astype(np.float64), rows.targets),
        lambda rows: Rows(rows.features, rows.targets[1:]),
        lambda rows: Rows(rows.features, rows.targets + 1),
        lambda rows: Rows(rows.features, rows.targets - 1),
    ],
)
def test_rows_that_do_not_fit_are_refused_before_the_state_changes(spoil):
    engine = make_engine(make_config())
    state, peer_map = engine.initial_state(), pack_message_map(np.array([0]), np.array([True]))
    with pytest.raises(Invalid) as caught:
        engine.iterate(state, spoil(make_rows(engine.config)), [peer_map], START)
    assert caught.value.reason is Reason.BAD_FRAGMENT
    assert engine.hash_state(state) == engine.hash_state(engine.initial_state())


def test_a_scaling_for_another_model_is_refused():
    with pytest.raises(Invalid, match="scaling"):
        open_engine(make_config(), make_engine(CONFIGS["cnn"], Backend()).scaling, SEED)


def test_a_tiny_model_trains_without_torch_or_numba(pytestconfig):
    script = (
        "import sys, chain.work.training.pilot; from tests.chain.work.examples import *;"
        "train_model(make_config(), 2); print({'torch', 'numba'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=pytestconfig.rootpath) == b"set()\n"
