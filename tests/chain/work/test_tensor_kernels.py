"""Every back end's operations for graphs against the reference, bit for bit, in any shape and layout."""

import ctypes
import mmap
import subprocess
import sys

import numpy as np
import pytest
import torch

from chain.work.backends import Backend, BackendUnavailableError, find_first_passing
from chain.work.backends.cpu import Float32Backend
from chain.work.backends.gpu import GpuBackend
from chain.work.backends.vector import products, rows
from chain.work.backends.vector.dots import PortableDots, VnniDots
from chain.work.numerics.elementwise import UNARY_FUNCTIONS

SIZES = [1, 2, 3, 8, 15, 16, 17, 31, 32, 33, 47, 65, 130]
AWKWARD = np.float32([0, -0.0, 1e-45, -1e-39, 1e-20, 0.5, -60, 88.8, 1e20, -3.4e38, np.inf, -np.inf, np.nan])
both_widths = pytest.mark.parametrize("wide", [False, True])


class TiledLikeVnni(Float32Backend):
    """VNNI's kernel with its two instructions spelled out, so that any processor can run the rest of it."""

    class dots(PortableDots):  # noqa: N801
        tile_rows, tile_panels = VnniDots.tile_rows, VnniDots.tile_panels


def open_backend(name):
    """Without the self-test, so that a wrong kernel fails the test that names its fault."""
    if name == "gpu on the host":
        return GpuBackend(torch.device("cpu"), launch=None)
    if name == "tiled like VNNI":
        return TiledLikeVnni()
    try:
        return find_first_passing([name], 1, [])
    except BackendUnavailableError as error:
        pytest.skip(str(error))


@pytest.fixture(params=["gpu", "gpu on the host", "cpu-int8", "cpu-float32", "tiled like VNNI"])
def backend(request):
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield open_backend(request.param)
    torch.set_num_threads(threads)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def sample(random, *shape):
    """Ordinary numbers of any size, or whole ones that tie when rounded, sometimes with awkward ones."""
    x = random.standard_normal(shape, np.float32)
    x = np.rint(x) if random.random() < 0.2 else x * random.choice(np.float32([1, 1, 30, 1e-13, 1e-39, 1e18]))
    if x.size and random.random() < 0.4:
        x.reshape(-1)[random.integers(x.size, size=3)] = random.choice(AWKWARD, 3)
    return np.asarray(x)


def lay_out(backend, random, x):
    """The same numbers, with the axes in any order in memory, and perhaps with gaps between them."""
    if not isinstance(x, np.ndarray) or x.dtype != np.float32 or not x.ndim:
        return backend.upload(x) if isinstance(x, np.ndarray) else x
    order, gap = random.permutation(x.ndim), random.choice([1, 1, 2])
    stored = backend.upload(np.repeat(x.transpose(order), gap, axis=-1))[..., ::gap]
    back = np.argsort(order).tolist()
    return stored.permute(back) if torch.is_tensor(stored) else stored.transpose(back)


def bits(backend, value):
    if isinstance(value, tuple):
        return [bits(backend, each) for each in value]
    array = np.asarray(value) if isinstance(value, float) else backend.download(value)
    return array.shape, array.dtype, np.where(array == array, array, np.nan).tobytes()


def assert_matches(backend, random, method, *arguments):
    found = getattr(backend, method)(*(lay_out(backend, random, each) for each in arguments))
    assert bits(backend, found) == bits(Backend(), getattr(Backend(), method)(*arguments)), method


@both_widths
def test_products_match(backend, random, wide):
    for _ in range(150):
        height, terms, width = random.choice([0, *SIZES], 3)
        batch = [(), (), (1,), (3,), (2, 3)][random.integers(5)]
        a, b = (
            sample(random, *batch, height, terms),
            sample(random, *batch * random.integers(2), terms, width),
        )
        assert_matches(backend, random, "matmul", a, b, wide, sample(random, width) if height % 2 else None)


@both_widths
@pytest.mark.parametrize("shape", [(33, 1024, 300), (17, 1025, 530), (3, 3100, 20), (20, 8, 9000)])
def test_long_and_broad_products_match_whether_prepared_or_not(backend, random, wide, shape):
    height, terms, width = shape
    a, b, bias = (
        random.standard_normal(each, np.float32) for each in ((height, terms), (terms, width), width)
    )
    # Lines that are equal, or opposite, reach the largest sums.
    a[0] = b[:, 0] = np.sign(a[0])
    b[:, 1] = -a[0]
    expected = bits(Backend(), Backend().matmul(a, b, wide, bias))
    left, right, shift = (lay_out(backend, random, each) for each in (a, b, bias))
    outs = backend.zeros((height, width), "float32"), backend.zeros((width, height), "float32").T
    for operand, out in zip((right, backend.prepare_right(right, wide)), outs, strict=True):
        assert bits(backend, backend.matmul(left, operand, wide, shift)) == expected
        assert backend.matmul(left, operand, wide, shift, out) is out
        assert bits(backend, out) == expected


@pytest.mark.parametrize("terms", [32, 1024])
def test_narrow_products_match_when_neighbouring_bytes_are_large(backend, random, terms):
    """After the transform, the left rows are whole numbers: all large, or in pairs that just fit 16 bits."""
    a = random.choice(np.float32([-127, -65, -64, 63, 64, 65, 127]), (40, terms))
    a[0], a[1], a[2], a[3, ::2], a[3, 1::2] = 127, -127, 64, -64, -65
    a[2:, -1] = 127
    b = random.choice(np.float32([-127, 127]), (terms, 20))
    b[:, 0] = 127
    signs = np.float32([[(-1) ** (i & j).bit_count() for i in range(32)] for j in range(32)])
    a, b = ((x.reshape(-1, 32) @ signs).reshape(x.shape) for x in (a, b.T))
    assert_matches(backend, random, "matmul", a, b.T, False)


def test_functions_keep_the_layout_of_an_image_whose_channels_are_last():
    backend, image = open_backend("cpu-float32"), np.ones((2, 3, 4, 5), np.float32).transpose(0, 3, 1, 2)
    assert backend.unary("relu", image).strides == image.strides
    assert backend.unary_gradient("relu", image, image.copy()).strides == image.strides


@both_widths
def test_products_take_read_only_repeated_reversed_and_unaligned_operands(random, wide):
    backend, x = open_backend("cpu-int8"), random.standard_normal((2, 35, 35), np.float32)
    unaligned = np.frombuffer(b"." + x.tobytes(), np.float32, offset=1).reshape(x.shape)
    repeated = [np.broadcast_to(part, x.shape) for part in (x[0], x[0, 0], x[:, :, :1], x[0, 0, 0])]
    for view in unaligned, x[::-1, ::-1], x[:, :, ::-1], *repeated:
        assert backend.matmul(view, view, wide).tobytes() == Backend().matmul(view, view, wide).tobytes()


def test_sums_softmax_and_layer_norm_match(backend, random):
    for width in *SIZES * 4, 255, 256, 257, 4096, 4097, 66_000:
        batch = [(), (0,), (3,), (2, 3)][random.integers(4)] if width < 200 else (2,)
        x, dy = sample(random, *batch, width), sample(random, *batch, width)
        weight, bias = (sample(random, width) if random.integers(2) else None for _ in range(2))
        for method in "sum_last", "sum_first", "max_last", "sum_of_squares", "softmax":
            assert_matches(backend, random, method, x)
        assert_matches(backend, random, "sum_first", x.T)
        assert_matches(backend, random, "softmax_gradient", x, dy)
        assert_matches(backend, random, "layer_norm", x, weight, bias, 1e-12)
        assert_matches(backend, random, "layer_norm_gradient", dy, x, sample(random, *batch), weight)


def test_cross_entropy_and_scattered_rows_match(backend, random):
    for _ in range(40):
        height, width = random.choice([0, *SIZES]), random.choice(SIZES)
        x, indices = sample(random, height, width), random.integers(width, size=height, dtype=np.int32)
        assert_matches(backend, random, "scatter_add_rows", width, indices, x)
        assert_matches(backend, random, "cross_entropy_rows", x, np.where(indices % 3 == 1, -100, indices))


@pytest.mark.parametrize("name", UNARY_FUNCTIONS)
def test_functions_match_on_any_bits(backend, random, name):
    any_bits = np.frombuffer(random.bytes(80_000), np.float32)
    ordinary = random.standard_normal(20_000, np.float32) * random.choice(np.float32([0.3, 3, 50]), 20_000)
    for x in any_bits, ordinary, AWKWARD, sample(random), sample(random, 0), sample(random, 3, 17):
        assert_matches(backend, random, "unary", name, x)
        assert_matches(backend, random, "unary_gradient", name, x, sample(random, *x.shape))


@pytest.mark.parametrize("rate", [0.0, 1e-12, 0.1, 0.9, 1.0])
def test_dropout_matches(backend, random, rate):
    for shape in (), (0, 3), (5, 3, 7), (70_001,):
        assert_matches(backend, random, "dropout", sample(random, *shape), random.bytes(8), rate)


@pytest.mark.parametrize("decay", [0.0, 0.01])
def test_adam_matches_even_in_place(backend, random, decay):
    for count in SIZES:
        start, results = [sample(random, count) for _ in range(4)], []
        for each in backend, Backend():
            gradient, weights, mean, square = (each.upload(array.copy()) for array in start)
            averages, options = (
                (mean, abs(square)),
                {"weights": weights, "weight_decay": decay, "out": gradient},
            )
            each.adam_direction(gradient, averages, count, 0.9, 0.999, 1e-8, gradient_scale=0.3, **options)
            results.append(bits(each, (gradient, *averages)))
        assert results[0] == results[1]


@pytest.mark.parametrize("index", [-1, 4, 2**31])
def test_an_index_out_of_range_is_refused(backend, index):
    x, indices = backend.zeros((2, 4), "float32"), np.array([0, index])
    with pytest.raises(IndexError, match="outside 0 to 3"):
        backend.scatter_add_rows(4, indices, x)
    with pytest.raises(IndexError, match="outside 0 to 3"):
        backend.cross_entropy_rows(x, indices)


def test_kernels_refuse_what_they_would_misread():
    backend, x = open_backend("cpu-int8"), np.ones((4, 4), np.float32)
    for words, call in {
        "expected float32": lambda: backend.matmul(x, x.astype(np.float16), False),
        "expected the shape": lambda: backend.unary_gradient("gelu", x, x[:2]),
        "other width": lambda: backend.matmul(x, backend.prepare_right(x, False), True),
        "another back end": lambda: backend.matmul(x, Backend().prepare_right(x, False), False),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("is_at_end", [False, True])
def test_kernels_touch_nothing_beside_their_arrays(random, monkeypatch, is_at_end):
    """Operands, scratch and results all lie against pages that may be neither read nor written."""
    backend = open_backend("cpu-int8")

    def fenced(shape, dtype=np.float32):
        size = int(np.prod(shape)) * 4
        room = size + -size % mmap.PAGESIZE
        memory = np.frombuffer(mmap.mmap(-1, room + 2 * mmap.PAGESIZE), np.uint8)
        for start in 0, room + mmap.PAGESIZE:
            assert (
                ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), mmap.PAGESIZE, 0) == 0
            )
        return memory[mmap.PAGESIZE + (room - size) * is_at_end :][:size].view(dtype).reshape(shape)

    def with_spare(words):
        return np.lib.stride_tricks.as_strided(words, (len(words) + 16,))

    def operand(height, width):
        x = fenced((height, width)) if random.integers(2) else fenced((width, height)).T
        x[...] = sample(random, height, width)
        return x

    # Scratch is whole vectors, so here it is aligned already, and its spare vector can lie beyond the fence.
    monkeypatch.setattr(products, "_scratch", lambda words, dtype=np.int32: with_spare(fenced(words, dtype)))
    monkeypatch.setattr(rows, "_empty", fenced)
    for turn in range(120):
        height, (terms, width), wide = (
            random.choice(SIZES),
            random.choice([*SIZES, 256, 1024, 1030], 2),
            turn % 2 > 0,
        )
        a, b, bias = operand(height, terms), operand(terms, width), operand(1, width)[0]
        right = backend.prepare_right(b, wide) if turn % 3 else b
        y = backend.matmul(a, right, wide, bias, fenced((height, width)))
        assert bits(backend, y) == bits(backend, Backend().matmul(a, b, wide, bias))
        backend.layer_norm_gradient(*backend.layer_norm(y, bias, bias, 1e-5), bias)
        backend.softmax_gradient(backend.softmax(y), backend.dropout(y, b"key", 0.5))
        backend.unary_gradient("gelu", y, backend.unary("gelu", y))
        backend.adam_direction(
            backend.sum_first(y), fenced((2, width)), 1, 0.9, 0.9, 1e-8, weights=bias, weight_decay=1
        )


def test_the_kernels_need_no_torch(pytestconfig):
    open_backend("cpu-int8")
    script = """
import sys
from chain.work.backends import CHECKS, find_first_passing
find_first_passing(["cpu-int8"], 1, [check for check in CHECKS if "graph" in check.needed_by])
print("torch" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=pytestconfig.rootpath) == b"False\n"
