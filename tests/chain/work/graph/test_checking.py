"""A graph is a stranger's input: either it is refused with `Invalid`, or it runs."""

import contextlib
import math
import random

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from chain.codec import decode, encode
from chain.errors import Invalid, Reason
from chain.work import (
    GRAPH_VERSION,
    LENGTH,
    OPERATIONS,
    ROWS,
    Backend,
    Graph,
    GraphWeight,
    Polynomial,
    Sweep,
    check_graph,
    infer_type,
)
from chain.work.graph.sizes import size_at
from tests.chain.work.graph.examples import GRAPHS, Sketch, make_features, make_weight, open_executor, run

EXTREMES = [-(1 << 31), -1, 0, 1, 2, 3, 7, 1024, 1 << 16, (1 << 31) - 1, 1 << 40]
ODDITIES = [
    *EXTREMES,
    0.5,
    -0.0,
    1e300,
    math.inf,
    math.nan,
    True,
    None,
    "",
    "int32",
    "bool",
    [],
    [[[1, 1, 1]]],
]


def refusal(graph):
    try:
        check_graph(graph)
    except Invalid as error:
        return error.reason
    return None


def ending_in(kind, *inputs, **attributes):
    """A valid graph, if the node turns value 1 [rows, length, 4] into a valid output."""
    add = Sketch("float32", (4,), 8, 1, 6)
    add("permute", 0, order=(0, 2, 1))
    add(kind, *inputs, **attributes)
    add("multiply", 2, add.trained(1))
    return add.finish()


def test_the_frame_of_these_tests_is_valid():
    assert refusal(ending_in("slice", 1, axis=2, start=1, count=3)) is None


@pytest.mark.parametrize(
    "graph",
    [
        ending_in("slice", 1, axis=2, start=2, count=3),
        ending_in("slice", 1, axis=1, start=1, count=1),
        ending_in("slice", 1, axis=1, start=1, count=LENGTH - 1),
        ending_in("reshape", 1, shape=(ROWS, 6, 4)),
        ending_in("reshape", 1, shape=(ROWS, Polynomial(((0, 1, 2), (0, 1, -1))), 4)),
        ending_in("permute", 1, order=(0, 1, 1)),
        ending_in("permute", 1, order=(1, 0, 2)),
        ending_in("add", 1, 0),
        ending_in("add", 1, 2),
        ending_in("add", 1),
        ending_in("take", 1, 1),
        ending_in("softmax", 0),
    ],
)
def test_a_graph_that_would_fail_in_some_batch_is_refused(graph):
    assert refusal(graph) is Reason.BAD_GRAPH


def test_a_later_version_is_refused():
    assert refusal(replace(GRAPHS["perceptron"], version=GRAPH_VERSION + 1)) is Reason.NEWER_VERSION


def stack_of_matrices(count, width, group, max_rows=8):
    add = Sketch("float32", (width,), max_rows)
    x = add("multiply", 0, add.trained(1))
    for _ in range(count):
        x = add(
            "linear", x, add.add_weight(GraphWeight("float32", (width, width), bytes(32), group)), wide=True
        )
    return add.finish()


def test_the_limits_admit_a_billion_frozen_weights():
    assert check_graph(stack_of_matrices(256, 2048, None, max_rows=4096)).frozen_count == 1 << 30


@pytest.mark.parametrize(
    ("sizes", "what"),
    [
        ((513, 2048, None), "frozen weights"),
        ((64, 2048, 0), "trained weights"),
        ((1, 40_000, None), "elements"),
        ((600, 512, 0, 1 << 16), "bytes of memory"),
        ((256, 2048, None, 1 << 16), "operations"),
    ],
)
def test_each_limit_is_enforced(sizes, what):
    with pytest.raises(Invalid, match=what) as error:
        check_graph(stack_of_matrices(*sizes))
    assert error.value.reason is Reason.GRAPH_TOO_LARGE


def runs_if_accepted(data):
    """Whether the bytes were accepted and ran. Only `Invalid` may be raised, and only by the checks."""
    try:
        graph = decode(Graph, data)
        costs = check_graph(graph)
    except Invalid:
        return False
    if costs.peak_bytes > 1 << 24:
        return False
    weights = tuple(make_weight(each.shape, each.group, each.dtype) for each in graph.weights)
    executor, limits = open_executor(replace(graph, weights=weights), Backend()), graph.input
    for rows, length in ((1, limits.min_length), (limits.max_rows, limits.max_length)):
        features = make_features(graph, rows, length)
        hostile = {"int32": [-(1 << 31), (1 << 31) - 1], "float32": [math.nan, -math.inf], "uint8": [255, 0]}
        features.flat[0], features.flat[-1] = hostile[limits.dtype]
        _, output, gradient = run(executor, features)
        assert output.shape == tuple(size_at(each, rows, length) for each in costs.output_shape)
        assert output.dtype == gradient.dtype == np.float32
    return True


@pytest.mark.parametrize("name", GRAPHS)
def test_mutated_bytes_are_refused_or_run(name):
    def mutate(data):
        place = chance.randrange(len(data))
        new = [chance.randbytes(1), bytes([chance.randrange(12)]), b"", chance.randbytes(3)]
        return data[:place] + chance.choice(new) + data[place + 1 :]

    chance, data = random.Random(0), encode(GRAPHS[name])
    assert 0 < sum(runs_if_accepted(mutate(data)) for _ in range(300)) < 300


@pytest.mark.parametrize("name", GRAPHS)
def test_mutated_structures_are_refused_or_run(name):
    def places(tree):
        for place, child in enumerate(tree):
            yield tree, place
            yield from places(child) if isinstance(child, list) else ()

    def mutate(data):
        tree = msgspec.msgpack.decode(data)
        (parent, place), (other, other_place) = chance.sample(list(places(tree)), 2)
        old, copied = parent[place], msgspec.msgpack.decode(encode(other[other_place]))
        near = old + chance.choice([-1, 1]) if type(old) is int else chance.choice(list(OPERATIONS))
        parent[place : place + 1] = chance.choice(
            [[], [old, old], [copied], [near], [near], [chance.choice(ODDITIES)]]
        )
        return encode(tree)

    chance, data = random.Random(0), encode(GRAPHS[name])
    assert 0 < sum(runs_if_accepted(mutate(data)) for _ in range(600)) < 600


def random_node(chance, kind, types):
    """Its attributes are likely to suit its inputs, and no more than likely."""
    operation = OPERATIONS[kind]
    count = chance.randint(operation.arity[0], min(operation.arity[1], 5))
    inputs = tuple(chance.randrange(len(types)) for _ in range(count))
    shape = types[inputs[0] if inputs else 0].shape
    sizes = [0, 1, 1, 2, ROWS, LENGTH, LENGTH - 1, ROWS * LENGTH]
    sweeps = [Sweep(), Sweep(2, *(chance.randint(least, 2) for least in (1, 1, 0, 0)))]
    options = {
        "shape": [
            tuple(chance.sample(shape, len(shape))),
            (chance.choice(sizes), *shape),
            (math.prod(shape),),
        ],
        "order": [tuple(chance.sample(range(len(shape)), len(shape)))],
        "value": [True, -(1 << 31) + 1, -1, 0, 0.0, 1e300, ROWS],
        "dtype": ["float32", "int32", "bool"],
        "name": ["log", "gelu", "sin", "rsqrt"],
        "relation": ["eq", "lt", "le"],
        "connective": ["and", "or"],
        "padding_row": [None, 0, 1],
        **dict.fromkeys(["start", "count"], sizes),
        **dict.fromkeys(["down", "across"], sweeps),
        **dict.fromkeys(["rate", "epsilon", "scale"], (0.0, 0.99)),
        **dict.fromkeys(["step", "groups"], (1, 2)),
        "axis": range(len(shape)),
    }
    names = operation.__struct_fields__[1:]
    return operation(inputs, **{name: chance.choice(options.get(name, [True, False])) for name in names})


def grow_graph(chance):
    """Random nodes that the checker accepts one by one. The output adds all their elements up."""
    add = Sketch("float32", (2, 2), 3, 1, 3)
    for shape in ((2,), (2,), (2, 2), (2, 1, 2, 1), (2, 2, 1, 1)):
        add.add_weight(make_weight(shape, chance.choice([0, 0, None])))
    graph = add.finish()
    types, nodes = [graph.input.tensor_type], []
    types += [types[0]._replace(shape=each.shape) for each in graph.weights]

    def append(node):
        types.append(infer_type(node, graph.input.bounds, types))
        nodes.append(node)
        return len(types) - 1

    def apply(kind, *inputs, **attributes):
        return append(OPERATIONS[kind](inputs, **attributes))

    for kind in chance.choices(list(OPERATIONS), k=16):
        for _ in range(100):
            with contextlib.suppress(Invalid):
                append(random_node(chance, kind, types))
                break
    total = 1
    for value, (dtype, shape, *_) in enumerate(list(types)):
        x = value if dtype == "float32" else apply("cast", value, dtype="float32")
        for axes in range(len(shape), 0, -1):
            x = apply("reshape", apply("sum", x), shape=shape[: axes - 1] or (1,))
        total = apply("add", total, x)
    apply("expand", total, shape=(ROWS, 2))
    return replace(graph, version=GRAPH_VERSION, nodes=tuple(nodes))


def test_graphs_of_random_nodes_run():
    graphs = [grow_graph(random.Random(seed)) for seed in range(60)]
    ran = [graph for graph in graphs if runs_if_accepted(encode(graph))]
    assert {node.kind() for graph in ran for node in graph.nodes} == set(OPERATIONS)
