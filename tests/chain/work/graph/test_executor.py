import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from chain.errors import Invalid, Reason
from chain.work import OPERATIONS, Backend, GraphExecutor
from tests.chain.work.graph import examples
from tests.chain.work.graph.examples import GRAPHS, Sketch, make_features, numbers, open_executor, run
from tests.chain.work.graph.golden import compute_hashes


def test_the_golden_graphs_use_every_operation():
    assert {node.kind() for graph in GRAPHS.values() for node in graph.nodes} == set(OPERATIONS)


@pytest.mark.parametrize("name", GRAPHS)
def test_every_back_end_gives_the_golden_hashes(name, backends):
    golden = json.loads(Path(__file__).with_name("golden.json").read_text())[name]
    for backend in backends:
        assert compute_hashes(GRAPHS[name], backend) == golden, type(backend).__name__


def test_a_frozen_weight_gives_the_same_bits_as_a_trained_one(backends):
    def build(is_frozen):
        add = Sketch("float32", (5,), 4)
        x = add("multiply", 0, add.trained(5))
        add("linear", x, add.frozen(3, 5) if is_frozen else add.trained(3, 5), wide=False)
        return add.finish()

    for backend in backends:
        frozen, trained = (
            run(open_executor(build(each), backend), numbers((4, 5))) for each in (True, False)
        )
        assert np.array_equal(frozen[1], trained[1]) and np.array_equal(frozen[2], trained[2][:5])


def test_dropout_follows_the_key_and_is_off_without_one():
    add = Sketch("float32", (1000,), 1)
    add("dropout", add("multiply", 0, add.trained(1)), rate=0.25)
    executor, ones = open_executor(add.finish(), Backend()), np.ones((1, 1000), np.float32)
    plain, first, again, other = (executor.forward(ones, key)[0] for key in (None, b"a", b"a", b"b"))
    assert plain.all() and np.array_equal(first, again) and not np.array_equal(first, other)
    assert 200 < np.sum(first == 0) < 300
    assert first[first != 0] == pytest.approx(plain[0, 0] / 0.75, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((5, 3), "int32"),
        ((0, 3), "int32"),
        ((2, 10), "int32"),
        ((2, 0), "int32"),
        ((2,), "int32"),
        ((), "int32"),
        ((2, 3), "int64"),
    ],
)
def test_a_batch_that_the_graph_was_not_checked_for_is_refused(shape, dtype):
    with pytest.raises(Invalid) as refusal:
        open_executor(GRAPHS["transformer"], Backend()).forward(np.zeros(shape, dtype), None)
    assert refusal.value.reason is Reason.WRONG_BATCH


def test_a_weight_must_match_its_hash():
    with pytest.raises(Invalid) as refusal:
        GraphExecutor(GRAPHS["perceptron"], lambda _: bytes(4 * 40 * 5), Backend())
    assert refusal.value.reason is Reason.WRONG_WEIGHT


@pytest.mark.parametrize(
    "build",
    [
        lambda: examples.perceptron(300, 1200, 128),
        lambda: examples.transformer(64, 4, 160),
        lambda: examples.convolutional(16, 48, 4),
        lambda: examples.formulas(128, 64),
    ],
    ids=list(GRAPHS),
)
def test_peak_bytes_bounds_the_memory_and_is_not_far_above_it(build, backends):
    graph = build()
    features = make_features(graph, graph.input.max_rows, graph.input.max_length)
    # Only NumPy's memory is traced.
    for backend in (each for each in backends if isinstance(each.positions(1), np.ndarray)):
        run(open_executor(graph, backend), features[:1])
        executor = open_executor(graph, backend)
        slopes = numbers(executor.forward(features, None)[0].shape)
        executor = open_executor(graph, backend)
        tracemalloc.start()
        _output, tape = executor.forward(features, b"noise")
        executor.backward(tape, slopes)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        peak += (
            features.nbytes
            + slopes.nbytes
            + 4 * (executor.costs.frozen_count + 2 * executor.costs.trained_count)
        )
        assert peak <= executor.costs.peak_bytes <= 8 * peak, type(backend).__name__
