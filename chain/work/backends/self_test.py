"""Known answers. A back end does no work that it has not first shown to get right on this machine."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from chain.work.backends.reference import Backend
from chain.work.backends.tensor_self_test import graph_entries, graph_indices, graph_products, graph_rows
from chain.work.numerics.arrays import INT8_LEVELS, INT16_LEVELS, Array
from chain.work.numerics.functions import sigmoid, tanh
from chain.work.numerics.noise import random_uniform
from chain.work.numerics.quantized import MatrixLayout, QuantizedTensor
from chain.work.numerics.state import compact_tally

Answers = Iterator[NDArray[Any]]


def _noise(name: str, *shape: int) -> NDArray[np.float32]:
    return random_uniform(name.encode(), int(np.prod(shape)), 1.7).reshape(shape)


def _sample(backend: Backend, name: str, *shape: int) -> Array:
    return backend.upload(_noise(name, *shape))


def _tally(backend: Backend, entries: NDArray[Any]) -> Array:
    return backend.load_tally(compact_tally(entries.astype(np.int32)))


def _products(backend: Backend, levels: int) -> Answers:
    """Products of several shapes and layouts, with long runs of the largest operands.

    Such runs would saturate a 16-bit accumulator, and outgrow the whole numbers that float32 holds.
    """
    for rows, terms, columns in (33, 1100, 40), (1, 70, 19), (19, 1, 3), (5, 9, 1):
        a, b = _noise("a", rows, terms), _noise("b", terms, columns)
        a[::4], a[1::4], b[:, ::4], b[:, 1::4] = 1.7, -1.7, 1.7, -1.7
        left, right, left_turned, right_turned = (
            backend.quantize(backend.upload(matrix.copy()), levels) for matrix in (a, b, a.T, b.T)
        )
        yield backend.download(backend.product(left, right, _sample(backend, "bias", rows)))
        yield backend.download(backend.product(left_turned.transposed(), right))
        yield backend.download(backend.product(left, right_turned.transposed()))
        yield backend.download(backend.product(left, backend.round_each_row(backend.upload(b), levels)))
        sums = backend.zeros((rows,), "float32")
        backend.sum_operand(backend.round_gradient(backend.upload(a), levels), sums)
        yield backend.download(sums)


def _unsigned_products(backend: Backend) -> Answers:
    """Products whose right operand has no negative entry, and then just one.

    A kernel may take a shorter way when there is none, as after a ReLU.
    """
    a, b = _noise("a", 33, 1100), abs(_noise("b", 1100, 40))
    a[::4], a[1::4], b[:, ::4] = 1.7, -1.7, 1.7
    left = backend.quantize(backend.upload(a), INT8_LEVELS)
    for last in 1.7, -1.7:
        b[-1, -1] = last
        yield backend.download(backend.product(left, backend.quantize(backend.upload(b), INT8_LEVELS)))


def _iteration(backend: Backend) -> Answers:
    """The steps of an iteration outside the layers: drain, tally, look-ahead and scaling.

    The first entries are subnormal, which a process that flushes them to zero gets wrong.
    """
    count = 5003
    small = np.where(np.arange(count) < 40, np.float32(1e-39), np.float32(1))
    residual, direction = (backend.upload(_noise(name, count) * small) for name in ("residual", "direction"))
    message_map, peak = backend.drain(residual, direction, 0.3, 0.9)
    tally, weights = _tally(backend, np.zeros(count)), backend.zeros((count,), "float32")
    for _ in range(3):
        backend.add_votes(tally, message_map)
    entries = backend.tally_entries(tally)
    backend.look_ahead(_sample(backend, "origin", count), entries, 0.07, residual, 0.11, weights)
    yield np.frombuffer(message_map, np.uint8)
    yield np.array([peak])
    yield from backend.compact_tally(_tally(backend, backend.download(backend.rint(weights * 75.0))))
    yield from map(backend.download, (residual, entries, weights, backend.gate(weights, residual, 0.01)))
    pixels = (_noise("pixels", 9, 3, 25) * 75 + 128).astype(np.uint8)
    offsets, factors = _noise("offset", 3), _noise("factor", 3)
    yield backend.download(backend.scale_features(pixels, offsets, factors))


def _contents(backend: Backend, operand: QuantizedTensor) -> Answers:
    yield backend.download(backend.cast(operand.integers, "int32"))
    yield np.asarray(operand.step)


def _fused_steps(backend: Backend, levels: int) -> Answers:
    count, matrices = 9400, MatrixLayout([0, 9100], [(70, 129), (3, 70)])
    origin, residual = _sample(backend, "origin", count), _sample(backend, "residual", count)
    tally = _tally(backend, _noise("tally", count) * 90)
    weights = backend.zeros((count,), "float32")
    # The second time, the peaks are where they were before.
    for _ in range(2):
        first, second = backend.round_ahead(origin, tally, 0.007, residual, 0.11, weights, matrices, levels)
        yield from (*_contents(backend, first), *_contents(backend, second))
    table, offsets, factors = _noise("table", 75, 129), _noise("offset", 129), _noise("factor", 129)
    pixels = (table * 75 + 128).astype(np.uint8)
    table[::7, ::5] = np.nan
    for features, each_row in (pixels, True), (table, True), (pixels, False), (table, False):
        columns = backend.round_features(features, offsets, factors, levels, each_row)
        yield from _contents(backend, columns)
    for slope in 0.0, 0.3:
        hidden, peak = backend.gated_product(first, columns, weights[9030:9100], slope)
        rounded = backend.quantize(_sample(backend, "gradient", 3, 75), levels)
        back, back_peak = backend.gated_product(second.transposed(), rounded, None, slope, hidden)
        yield from (backend.download(hidden), backend.download(back), np.array([peak, back_peak]))


def _drained_products(backend: Backend) -> Answers:
    """`drain_products`, with votes that carry entries of the tally across the limit of a byte, both ways."""
    count, matrices = 2500, MatrixLayout([0, 2400], [(33, 70), (3, 19)])
    residual, gradient = _sample(backend, "residual", count), _sample(backend, "gradient", count)
    factors = [
        (
            backend.quantize(_sample(backend, "a", rows, 21), INT8_LEVELS),
            backend.quantize(_sample(backend, "b", columns, 21), INT8_LEVELS).transposed(),
        )
        for rows, columns in matrices.shapes
    ]
    message_map, peak = backend.drain_products(residual, gradient, matrices, factors, 0.3, 0.9)
    tally = _tally(backend, np.resize([127, -127, 128, -128, 0, 129, -129], count))
    backend.add_votes(tally, message_map)
    yield from (np.frombuffer(message_map, np.uint8), np.array([peak]), backend.download(residual))
    yield from backend.compact_tally(tally)


def _broad_products(backend: Backend) -> Answers:
    """Products with more columns than a kernel takes at a time."""
    rows, columns = 3, 1100
    a = backend.quantize(_sample(backend, "a", rows, 5), INT8_LEVELS)
    b = backend.quantize(_sample(backend, "b", 5, columns), INT8_LEVELS)
    yield backend.download(backend.cast(backend.integer_product(a, b), "int32"))
    gated, peak = backend.gated_product(a, b, None, 0.3, _sample(backend, "control", rows, columns))
    residual, gradient = (
        _sample(backend, "residual", rows * columns),
        backend.zeros((rows * columns,), "float32"),
    )
    message_map, _ = backend.drain_products(
        residual, gradient, MatrixLayout([0], [(rows, columns)]), [(a, b)], 0.3, 0.9
    )
    yield from (backend.download(gated), np.array([peak]), np.frombuffer(message_map, np.uint8))


def _class_scores(backend: Backend) -> Answers:
    """Cross-entropy, with logits on both sides of the exponential's floor, and with ties among them."""
    for width in 1, 7:
        outputs = _noise("outputs", width, 75) * _noise("spread", 75) * np.float32(12)
        outputs[:, ::3] = np.rint(outputs[:, ::3] * np.float32(0.1))
        targets = np.arange(75, dtype=np.int32) % max(width, 2)
        loss, accuracy, gradient = backend.score_classes(backend.upload(outputs), targets)
        yield from (np.array([loss, accuracy]), backend.download(gradient))


def _averages(backend: Backend) -> Answers:
    x, average = _sample(backend, "x", 1001), abs(_sample(backend, "average", 1001))
    backend.blend(average, 0.9, x * x, 0.1)
    yield from map(backend.download, (average, backend.divide_by_root(x, 0.3, average, 1e-8)))


def _curves(backend: Backend) -> Answers:
    x = _sample(backend, "x", 1001) * _sample(backend, "spread", 1001) * 20.0
    yield from map(backend.download, (sigmoid(backend, x), tanh(backend, x)))


def _patches(backend: Backend) -> Answers:
    image = _sample(backend, "image", 2, 7, 6, 5)
    patches = backend.unfold(image, 3, 2, 1)
    yield from map(backend.download, (patches, backend.fold(patches, tuple(image.shape), 2, 1)))


def _pooling(backend: Backend) -> Answers:
    image = backend.rint(_sample(backend, "image", 2, 7, 5, 37)) + 3.0
    best, winners = backend.max_pool(image, 2)
    yield from map(backend.download, (best, backend.max_unpool(best, winners, tuple(image.shape), 2)))


def _channels(backend: Backend) -> Answers:
    a, b = _sample(backend, "a", 3, 1001), _sample(backend, "b", 3, 1001)
    sums, products = backend.channel_sums(a, b)
    yield from (sums, products, backend.download(backend.affine(a, sums, products)))
    yield backend.download(backend.affine_pair(a, sums, b, products, sums))


@dataclass(frozen=True)
class KnownAnswerTest:
    """Some kernels on fixed inputs, and the digest that a correct back end's results have."""

    name: str
    compute: Callable[[Backend], Answers]
    known_digest: str
    # The models, layers, optimisers, targets or precision that depend on it. Empty if everything does.
    needed_by: tuple[str, ...] = ()

    def digest(self, backend: Backend) -> str:
        hasher = blake3()
        for answer in self.compute(backend):
            hasher.update(answer.tobytes())
        return hasher.hexdigest(8)


CHECKS = (
    KnownAnswerTest(
        "8-bit products", lambda backend: _products(backend, INT8_LEVELS), "bc3ad7a3a7f471c1", ("layer list",)
    ),
    KnownAnswerTest(
        "products with no negative entry", _unsigned_products, "5d1250f93f92abcf", ("layer list",)
    ),
    KnownAnswerTest("residual updates", _iteration, "cb2681a95586a5f0"),
    KnownAnswerTest(
        "16-bit products", lambda backend: _products(backend, INT16_LEVELS), "a755b0b12e6a53c9", ("high",)
    ),
    KnownAnswerTest(
        "fused 8-bit steps",
        lambda backend: _fused_steps(backend, INT8_LEVELS),
        "2951c0e65f57c5ea",
        ("standard",),
    ),
    KnownAnswerTest(
        "fused 16-bit steps",
        lambda backend: _fused_steps(backend, INT16_LEVELS),
        "3561568f5f421ae7",
        ("high",),
    ),
    KnownAnswerTest("drained products", _drained_products, "8aed42322a6b8ffb", ("layer list",)),
    KnownAnswerTest("broad products", _broad_products, "4a73eb993977718f", ("layer list",)),
    KnownAnswerTest("cross-entropy", _class_scores, "06f1f81e8014fcbf", ("classes",)),
    KnownAnswerTest("optimiser averages", _averages, "fd74163913c5f27a", ("averages",)),
    KnownAnswerTest("sigmoid and tanh", _curves, "8efd204696cec639", ("sigmoid", "tanh")),
    KnownAnswerTest("convolution patches", _patches, "e53a5d8ca03d3900", ("conv2d",)),
    KnownAnswerTest("max pooling", _pooling, "28c3530151dd832b", ("max_pool",)),
    KnownAnswerTest("batch statistics", _channels, "42cc08d372045317", ("batch_norm",)),
    KnownAnswerTest("graphs' products", graph_products, "25bbe3497d9ef999", ("graph",)),
    KnownAnswerTest("graphs' sums and rows", graph_rows, "aaedf6447549eac9", ("graph",)),
    KnownAnswerTest("graphs' functions", graph_entries, "bce9b007fb518ffb", ("graph",)),
    KnownAnswerTest("graphs' indices", graph_indices, "3f3c23d1dc7bed2e", ("graph",)),
)
