"""The fused and the vector kernels against the reference, bit for bit."""

import ctypes
import mmap
import subprocess
import sys

import numpy as np
import pytest

from chain.work.backends import Backend, report_backends
from chain.work.backends.int8 import products
from chain.work.layers import Dense, Dropout, Flatten, LeakyRelu, Relu, Tanh
from chain.work.model.backend_choice import get_backend
from chain.work.model.layer_runner import LayerRunner
from chain.work.model.parameters import initial_weights, place_parameters
from chain.work.numerics.arrays import INT8_LEVELS, INT16_LEVELS, INT32_TERMS
from chain.work.numerics.divergence import VALUE_LIMIT, Diverged
from chain.work.numerics.quantized import MatrixLayout, QuantizedTensor
from chain.work.numerics.state import compact_tally
from tests.chain.work.examples import IMAGE, SEED, make_config, make_engine, make_rows
from tests.chain.work.one_by_one import run_layers

SIZES = [1, 2, 3, 5, 15, 16, 17, 63, 64, 65, 130]
both_precisions = pytest.mark.parametrize("levels", [INT8_LEVELS, INT16_LEVELS])


@pytest.fixture
def int8():
    report = next(report for report in report_backends() if report.name == "cpu-int8")
    if not report.available:
        pytest.skip(f"{report.name}: {report.reason}")
    return get_backend(report.name)


def bits(backend, value):
    if isinstance(value, QuantizedTensor):
        return bits(backend, backend.cast(value.integers, "int32")), np.asarray(value.step).tobytes()
    if isinstance(value, tuple | list):
        return [bits(backend, each) for each in value]
    array = np.asarray(value) if isinstance(value, float) else backend.download(value)
    # Processors differ in which NaN they give, and none is ever hashed.
    return array.shape, np.where(array == array, array, np.nan).tobytes()


def assert_matches(backend, compute, *arguments):
    results = []
    for each in backend, Backend():
        try:
            with np.errstate(all="ignore"):
                results.append(bits(each, compute(each, *arguments)))
        except Diverged as diverged:
            results.append(diverged.code)
    assert results[0] == results[1]
    return results[0]


def rounded(backend, matrix, is_turned=False):
    operand = backend.quantize(backend.upload((matrix.T if is_turned else matrix).copy()), INT8_LEVELS)
    return operand.transposed() if is_turned else operand


@pytest.mark.parametrize("slope", [0.0, 0.2])
@pytest.mark.parametrize("odd_bias", [0.0, np.nan, -np.inf, 3e38])
def test_gated_products_of_any_shape_match(backend, slope, odd_bias):
    def compute(each, a, b, turned, bias, control):
        left, right = rounded(each, a, turned[0]), rounded(each, b, turned[1])
        forward = each.gated_product(left, right, each.upload(bias), slope)
        return forward, each.gated_product(left, right, None, slope, each.upload(control))

    random = np.random.default_rng(0)
    for _ in range(40):
        rows, terms, columns = random.choice(SIZES, 3)
        shapes = (rows, terms), (terms, columns), rows, (rows, columns)
        a, b, bias, control = (random.standard_normal(shape, np.float32) for shape in shapes)
        a[::3], bias[-1], control[::2, ::3], control[1::2, ::5] = 0, odd_bias, -0.0, np.nan
        assert_matches(backend, compute, a, b, random.integers(2, size=2), bias, control)


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize(("terms", "pixels"), [(5, 100), (3001, 9), (40_000, 1)])
def test_products_of_several_blocks_with_a_step_for_each_row_match(backend, terms, pixels, is_turned):
    def compute(each):
        image = each.round_each_row(each.upload(b), INT8_LEVELS)
        columns = image.integers.reshape(terms, -1)
        columns = each.copy(columns.T).T if is_turned else columns
        return image, each.product(rounded(each, a, is_turned), image.holding(columns))

    random = np.random.default_rng(terms)
    a, b = (random.standard_normal(shape, np.float32) for shape in ((19, terms), (terms, pixels, 23)))
    b[..., 3], b[..., 4] = 0, b[..., 4] * 1e-30
    assert_matches(backend, compute)


@pytest.mark.parametrize("is_turned", [False, True])
def test_one_negative_entry_counts_wherever_it_lies(int8, is_turned):
    random = np.random.default_rng(0)
    for _ in range(200):
        rows, terms, columns = random.choice(SIZES, 3)
        a = random.choice(np.int8([-127, -1, 0, 127]), (rows, terms))
        b = random.choice(np.int8([0, 1, 127, 127]), (terms, columns))
        b = np.asfortranarray(b) if is_turned else b
        for place in (0, 0), (-1, -1), (random.integers(terms), random.integers(columns)):
            for entry in -127, -1, 127:
                b[place] = entry
                assert (int8.short_product(a, b) == a.astype(np.int32) @ b).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_longest_sum_of_the_largest_entries_is_exact(int8, sign):
    a, b = np.full((2, INT32_TERMS), 127, np.int8), np.full((INT32_TERMS, 1), sign * 127, np.int8)
    a[1] = -127
    total = sign * 127 * 127 * INT32_TERMS
    assert int8.short_product(a, b).tolist() == [[total], [-total]]


@both_precisions
@pytest.mark.parametrize("each_row", [False, True])
@pytest.mark.parametrize("width", [1, 17, 130])
def test_rounded_features_match(backend, levels, each_row, width):
    random = np.random.default_rng(width)
    offsets, factors = random.standard_normal((2, width), np.float32)
    table, factors[3::4] = random.standard_normal((9, width), np.float32), 0
    table[0], table[1, ::2] = offsets, np.nan
    wild = table * np.float32([[1], [1], [np.inf], [-np.inf], [1e30], [1e-42], [0], [1], [1]])
    unaligned = np.frombuffer(b"\0" + table.tobytes(), np.float32, offset=1).reshape(table.shape)
    pixels = random.integers(0, 256, (9, width), np.uint8)
    for features in table, table[:1], table[::2], wild, unaligned, pixels:
        assert_matches(
            backend, lambda each, x: each.round_features(x, offsets, factors, levels, each_row), features
        )
    assert table.flags.writeable


@both_precisions
@pytest.mark.parametrize("last", [0.0, 1e-30, 9.0, 2 * VALUE_LIMIT, np.inf, np.nan])
def test_weights_are_rounded_alike_wherever_their_peak_moves(backend, levels, last):
    def compute(each, residual):
        out = each.zeros((count,), "float32")
        ahead = each.upload(origin), each.load_tally(compact_tally(tally)), 1e-3, each.upload(residual), 1.0
        return each.round_ahead(*ahead, out, matrices, levels), out[:3], out[12_294:12_300], out[12_301:]

    count, matrices = 12_310, MatrixLayout([3, 12_300], [(3, 4097), (1, 1)])
    random = np.random.default_rng(0)
    origin, tally = (
        random.uniform(-1, 1, count).astype(np.float32),
        random.integers(-300, 300, count, np.int32),
    )
    origin[12_300], tally[12_300], tally[4000:8300] = 0, 0, tally[4000:8300] // 3
    for place, value in (3, 5), (12_293, -6), (12_293, 4), (5000, 3), (2, 99), (12_300, last), (7000, last):
        residual = np.zeros(count, np.float32)
        residual[place] = value
        found = assert_matches(backend, compute, residual)
        assert (found == "overflow") == (not value <= VALUE_LIMIT)


@both_precisions
@pytest.mark.parametrize("tau", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("odd_gradient", [0.0, np.inf, np.nan])
def test_drained_products_match(backend, levels, tau, odd_gradient):
    def compute(each, matrices, pairs, residual, gradient):
        factors = [[each.quantize(each.upload(x), levels) for x in pair] for pair in pairs]
        residual, gradient = each.upload(residual.copy()), each.upload(gradient.copy())
        message_map, peak = each.drain_products(residual, gradient, matrices, factors, 0.7, tau)
        return each.upload(np.frombuffer(message_map, np.uint8)), peak, residual

    random = np.random.default_rng(0)
    for start, shapes in (0, [(1, 1), (17, 65)]), (3, [(19, 1100), (2, 3)]), (5, []):
        starts = [start + index * 21_000 for index in range(len(shapes))]
        residual, gradient = random.standard_normal((2, 23_001), np.float32)
        residual[::3], residual[1::9], gradient[-1] = -0.0, tau, odd_gradient
        pairs = [[random.standard_normal(x, np.float32) for x in ((m, 9), (9, n))] for m, n in shapes]
        for a, _ in pairs:
            a[1::2] = 0
        assert_matches(backend, compute, MatrixLayout(starts, shapes), pairs, residual, gradient)


@pytest.mark.parametrize("width", [1, 2, 10, 300])
@pytest.mark.parametrize("spread", [0.0, 1e-42, 1.0, 30.0, VALUE_LIMIT])
def test_class_scores_match(backend, width, spread):
    random = np.random.default_rng(width)
    for rows in *SIZES, 1000:
        outputs = (random.uniform(-1, 1, (width, rows)) * spread).astype(np.float32)
        outputs[:, ::4] = np.rint(outputs[:, ::4])
        for targets in random.integers(0, max(width, 2), rows, np.uint16), outputs.argmax(axis=0):
            assert_matches(
                backend, lambda each, x, y: each.score_classes(each.upload(x), y), outputs, targets
            )


def test_an_unchecked_target_cannot_read_outside_the_outputs(backend):
    with pytest.raises(IndexError):
        backend.score_classes(backend.zeros((3, 2), "float32"), np.array([0, 3]))


@pytest.mark.parametrize(
    "layers",
    [
        (Flatten(), Flatten(), Dense(9), Relu(), Dense(7), LeakyRelu(0.3), Dense(3), Relu()),
        (Relu(), Flatten(), Dense(9), Relu(), Relu(), Dense(7), Tanh(), Dense(3)),
        (Flatten(), Dense(9), Relu(), Dense(7), Relu(), Dropout(0.5), Dense(3)),
    ],
)
def test_a_network_gives_what_its_layers_give_one_by_one(backend, layers):
    config = make_config(*layers, input_shape=IMAGE)
    scaling, features = make_engine(config, Backend()).scaling, make_rows(config, 21).features
    weights = initial_weights(config, SEED)
    own = [[weights[at.span] for at in place_parameters(config) if at.layer == i] for i in range(len(layers))]
    x = Backend().scale_features(features, *scaling.arrays()).reshape(*IMAGE, -1)
    y, _, *gradients = run_layers(layers, own, x, INT8_LEVELS, (0,), lambda y: y)

    runner = LayerRunner(config, scaling, backend)
    runner.executor.weights[...] = backend.upload(weights)
    outputs, tape = runner.forward(features, (0,), runner.round_matrices())
    runner.executor.backward(tape, outputs)
    expected = bits(Backend(), [y, np.concatenate(gradients)])
    assert bits(backend, [outputs, runner.executor.gradient]) == expected


@pytest.mark.parametrize("is_at_end", [False, True])
def test_a_product_reads_nothing_beside_its_operands(int8, is_at_end):
    """They lie against pages that may not be read."""
    size, random = 8 * mmap.PAGESIZE, np.random.default_rng(0)
    memory = np.frombuffer(mmap.mmap(-1, 3 * size), np.int8)
    usable = memory[size:-size]
    usable[...] = random.integers(-127, 128, size)
    for start in 0, 2 * size:
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), size, 0) == 0

    def place(height, width):
        values = usable[-height * width :] if is_at_end else usable[: height * width]
        return values.reshape(height, width) if random.integers(2) else values.reshape(width, height).T

    for _ in range(300):
        rows, terms, columns = random.choice(SIZES, 3)
        a, b = place(rows, terms), place(terms, columns)
        assert (int8.short_product(a, b) == a.astype(np.int32) @ b).all()


def test_a_product_writes_nothing_beside_its_scratch_and_its_result(int8, monkeypatch):
    multiply, random, mark = products.multiply, np.random.default_rng(0), 12345

    def fenced(array):
        start = int(random.integers(1, 17))
        whole = np.full(start + array.size + 4096, mark, array.dtype)
        fences.extend([whole[:start], whole[start + array.size :]])
        return whole[start : start + array.size].reshape(array.shape)

    monkeypatch.setattr(
        products, "multiply", lambda *given: multiply(*given[:5], fenced(given[5]), *given[6:])
    )
    for _ in range(200):
        (rows, terms, columns), fences = random.choice([*SIZES, 1100], 3), []
        a, b = (
            rounded(int8, np.ones(x, np.float32), random.integers(2))
            for x in ((rows, terms), (terms, columns))
        )
        int8.product(a, b, out=fenced(np.empty((rows, columns), np.float32)))
        assert len(fences) == 4
        assert all((fence == mark).all() for fence in fences)


def test_a_product_refuses_arrays_that_do_not_fit(int8):
    a, b = (rounded(int8, np.ones(shape, np.float32)) for shape in ((2, 3), (3, 4)))
    wrong = np.zeros((2, 5), np.float32)
    for attempt in (
        lambda: int8.product(a, a),
        lambda: int8.product(a, b, wrong[0]),
        lambda: int8.product(a, b, out=wrong),
        lambda: int8.product(a, QuantizedTensor(b.integers, wrong[0], INT8_LEVELS)),
        lambda: int8.product(a, b.holding(b.integers.astype(np.float32))),
        lambda: int8.gated_product(a, b, None, 0.0, wrong),
    ):
        with pytest.raises(ValueError, match="shape"):
            attempt()


def test_with_the_int8_kernel_a_model_trains_without_torch(int8, pytestconfig):
    script = (
        "import sys; from tests.chain.work.golden import *; engine = make_engine(CONFIGS['wide']);"
        "compute_hashes(engine.config, engine.backend); print(engine.backend.name, 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=pytestconfig.rootpath)
    assert output == b"cpu-int8 False\n"
