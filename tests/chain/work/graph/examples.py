"""Small graphs that are built by hand, and between them use every operation."""

import math
from typing import get_args

import numpy as np

from chain.crypto.hashes import hash_bulk
from chain.work import (
    LENGTH,
    OPERATIONS,
    ROWS,
    Graph,
    GraphExecutor,
    GraphInput,
    GraphWeight,
    Sweep,
)
from chain.work.graph.operations.elementwise import Function, FunctionName


def numbers(shape, dtype="float32"):
    """Scattered values that depend on no library's random generator. Floats lie within 1 of 0."""
    count = math.prod(shape)
    whole = ((np.arange(count) + count + len(shape)) ** 2 * 7919 % 2003).reshape(shape)
    return ((whole - 1001) / 1024).astype(dtype) if dtype == "float32" else (whole % 11).astype(dtype)


def make_weight(shape, group, dtype="float32"):
    return GraphWeight(dtype, shape, hash_bulk(numbers(shape, dtype).tobytes()), group)


def open_executor(graph, backend):
    """Each weight holds the `numbers` of its shape."""
    stored = [numbers(each.shape, each.dtype).tobytes() for each in graph.weights]
    return GraphExecutor(graph, {hash_bulk(each): each for each in stored}.__getitem__, backend)


def make_features(graph, rows, length):
    features = graph.input
    return numbers((rows, *features.shape, *[length] * bool(features.max_length)), features.dtype)


def run(executor, features):
    """The output of inference, that of training, and the gradient."""
    backend = executor.backend
    inferred, _ = executor.forward(features, None)
    output, tape = executor.forward(features, b"noise")
    executor.backward(tape, backend.upload(numbers(tuple(output.shape))))
    return [backend.download(each).copy() for each in (inferred, output, executor.gradient)]


class Sketch:
    """Takes weights and nodes in any order. Until `finish`, weights have negative numbers."""

    def __init__(self, *features):
        self.features, self.weights, self.nodes = GraphInput(*features), [], []

    def trained(self, *shape):
        return self.add_weight(make_weight(shape, 0))

    def frozen(self, *shape):
        return self.add_weight(make_weight(shape, None))

    def add_weight(self, weight):
        self.weights.append(weight)
        return -len(self.weights)

    def __call__(self, kind, *inputs, **attributes):
        self.nodes.append(OPERATIONS[kind](inputs, **attributes))
        return len(self.nodes)

    def finish(self):
        def number(value):
            return value + len(self.weights) if value > 0 else -value

        nodes = tuple(node.replace(inputs=tuple(map(number, node.inputs))) for node in self.nodes)
        version = max((node.first_version() for node in nodes), default=1)
        return Graph(version, self.features, tuple(self.weights), nodes)


def perceptron(inputs=5, width=40, max_rows=4):
    add = Sketch("float32", (inputs,), max_rows)
    x = add(
        "function", add("linear", 0, add.trained(width, inputs), add.trained(width), wide=True), name="relu"
    )
    add("linear", add("dropout", x, rate=0.25), add.trained(3, width), wide=False)
    return add.finish()


def transformer(width=8, max_rows=4, max_length=9):
    add = Sketch("int32", (), max_rows, 1, max_length)
    table, places = add.trained(11, width), add("range", count=LENGTH)
    is_word = add("compare", 0, add("constant", value=0), relation="ne")
    counted = add("cumulative_sum", add("cast", is_word, dtype="int32"))
    positions = add("take", add.frozen(4, width), add("floor_divide", counted, add("constant", value=2)))
    x = add("add", add("take", table, 0, padding_row=0), positions)
    x = add("layer_norm", x, add.trained(width), add.trained(width), epsilon=1e-5)
    heads = add("linear", x, add.frozen(width, 3 * width), wide=True, transposed=True)
    heads = add("permute", add("reshape", heads, shape=(ROWS, LENGTH, 6, width // 2)), order=(0, 2, 1, 3))
    parts = [add("slice", heads, axis=1, start=start, count=2) for start in (0, 2, 4)]
    is_past = add("compare", places, add("reshape", places, shape=(LENGTH, 1)), relation="le")
    is_seen = add("logic", is_past, add("reshape", is_word, shape=(ROWS, 1, 1, LENGTH)), connective="and")
    mask = add("where", is_seen, add("constant", value=0.0), add("constant", value=-math.inf))
    mixed = add("attention", *parts, mask, scale=0.5, rate=0.125, wide_scores=True, wide_values=False)
    mixed = add("reshape", add("permute", mixed, order=(0, 2, 1, 3)), shape=(ROWS, LENGTH, width))
    add("linear", add("rms_norm", add("add", x, mixed), add.trained(width), epsilon=1e-6), table, wide=True)
    return add.finish()


def convolutional(channels=4, side=8, max_rows=4):
    add = Sketch("uint8", (3, side, side), max_rows)
    same, halving = Sweep(3, 1, 1, 1, 1), Sweep(3, 2, 1, 1, 1)
    x = add("cast", 0, dtype="float32")
    x = add("convolution", x, add.trained(channels, 3, 3, 3), down=same, across=same, groups=1, wide=True)
    mean, weight, bias = add.frozen(channels), add.trained(channels), add.trained(channels)
    x = add("batch_norm", x, mean, add("function", mean, name="exp"), weight, bias, epsilon=1e-5)
    x = add("max_pool", add("function", x, name="silu"), down=halving, across=halving)
    x = add("depthwise_convolution", x, add.trained(channels, 1, 3, 3), down=same, across=same)
    filters, dilated = add.trained(channels, channels // 2, 2, 3), Sweep(2, 1, 2, 0, 2)
    x = add("convolution", x, filters, down=dilated, across=same, groups=2, wide=False)
    x = add(
        "convolution", x, add.frozen(2, channels, 1, 1), down=Sweep(), across=Sweep(), groups=1, wide=True
    )
    x = add("sum_pool", x, down=Sweep(2, 2), across=Sweep(2, 2))
    add("reshape", x, shape=(ROWS, 2 * (side // 4) ** 2))
    return add.finish()


def formulas(width=6, max_rows=4):
    add = Sketch("float32", (2, width), max_rows)
    x = add("multiply", 0, add.trained(width))
    positive = add("subtract", add("constant", value=2.0), x)
    names = [name for name in get_args(FunctionName) if Function((), name).first_version() == 1]
    x = add("concatenate", *(add("function", positive, name=name) for name in names), axis=1)
    x = add("matmul", x, add("expand", add.trained(width, 3), shape=(ROWS, width, 3)), wide=True)
    shares = add("softmax", add("divide", x, add("sum", add("multiply", x, x))))
    largest = add("gather", shares, add("argmax", x))
    scaled = add("multiply", add("add", shares, largest), add("stop_gradient", x))
    add("divide", scaled, add("cast", add("constant", value=ROWS + 1), dtype="float32"))
    return add.finish()


GRAPHS = {each.__name__: each() for each in (perceptron, transformer, convolutional, formulas)}
