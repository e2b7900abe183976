from types import SimpleNamespace

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from chain.work import backends
from chain.work.backends import Backend, BackendUnavailableError, report_backends
from chain.work.backends.cpu import Float32Backend
from chain.work.backends.self_test import CHECKS
from chain.work.model.backend_choice import checks_for, choose_backend, get_backend
from chain.work.numerics.arrays import INT8_LEVELS, INT16_LEVELS
from chain.work.numerics.message_map import add_to_tally, pack_message_map
from chain.work.numerics.state import LARGE_ENTRY, compact_tally, encode_tally
from chain.work.training.engine import warm_up
from tests.chain.work.examples import make_config
from tests.chain.work.golden import CONFIGS

LARGE = replace(CONFIGS["cnn"], input_shape=(2, 224, 224))


class Saturating(Backend):
    """Like int8 products without VNNI, which add pairs of products in 16 bits."""

    def short_product(self, a, b):
        terms = (a[:, :, None] + 128) * b[None]
        pairs = np.add.reduceat(terms, np.arange(0, a.shape[1], 2), axis=1)
        return np.clip(pairs, -32768, 32767).sum(axis=1) - 128 * b.sum(axis=0)


class Fusing(Backend):
    def look_ahead(self, origin, tally, step, residual, rate, out):
        out[...] = origin - (tally * float(np.float32(step)) + residual * rate).astype(np.float32)


class Flushing(Backend):
    def drain(self, residual, direction, multiplier, tau):
        residual[abs(residual) < np.finfo(np.float32).tiny] = 0
        return super().drain(residual, direction, multiplier, tau)


class Crashing(Backend):
    def peak(self, x):
        raise RuntimeError("the driver is too old\nand more")


class RoughRoots(Backend):
    def sqrt(self, x):
        return x * (1 / np.sqrt(x))


@pytest.fixture
def install_gpu(monkeypatch):
    load = backends._load
    return lambda gpu: monkeypatch.setattr(
        backends, "_load", lambda name, threads: gpu if name == "gpu" else load(name, threads)
    )


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (Saturating, "wrong answers for 8-bit products"),
        (Fusing, "wrong answers for residual updates"),
        (Flushing, "wrong answers for residual updates"),
        (Crashing, "RuntimeError: the driver is too old"),
        (RoughRoots, "wrong answers for optimiser averages"),
    ],
)
def test_a_back_end_that_disagrees_is_never_used(install_gpu, kind, words):
    install_gpu(kind())
    report = report_backends()[0]
    assert (report.name, report.available, report.passed) == ("gpu", True, False)
    assert report.reason.endswith(words)
    assert choose_backend(LARGE).name.startswith("cpu")
    with pytest.raises(BackendUnavailableError, match=words):
        get_backend("gpu")


def test_a_gpu_that_agrees_is_preferred_except_for_small_models(install_gpu):
    gpu = Backend()
    install_gpu(gpu)
    assert choose_backend(LARGE) is gpu
    assert choose_backend(CONFIGS["wide"]).name.startswith("cpu")
    assert choose_backend(make_config()) is get_backend("numpy")
    assert warm_up(make_config()) == "numpy"


def test_an_unknown_name_is_explained():
    with pytest.raises(BackendUnavailableError, match="use one of gpu"):
        get_backend("tpu")


def test_every_check_is_run_for_some_config_but_not_for_all():
    for_layers = {check for check in CHECKS if check.needed_by != ("graph",)}
    assert {check for config in CONFIGS.values() for check in checks_for(config)} == for_layers
    assert len(checks_for(make_config())) < len(CHECKS)


def test_a_graph_compiles_no_kernel_that_only_layer_lists_use():
    names = {check.name for check in checks_for(SimpleNamespace(graph_model=True))}
    for_graphs = {check.name for check in CHECKS if "graph" in check.needed_by}
    assert names == for_graphs | {"residual updates", "optimiser averages"}


@pytest.mark.parametrize("levels", [INT8_LEVELS, INT16_LEVELS])
@pytest.mark.parametrize("terms", [1024, 1025, 131_072, 140_001])
def test_the_longest_sums_of_the_largest_operands_are_exact(backend, levels, terms):
    signs = np.ones((3, terms), np.float32)
    signs[1], signs[2, ::3] = -1, -1
    operand = backend.quantize(backend.upload(signs), levels)
    exact = signs.astype(np.int64) @ signs.T.astype(np.int64) * levels**2
    assert (backend.download(backend.integer_product(operand, operand.transposed())) == exact).all()
    scaled = exact.astype(np.float32) * (operand.step * operand.step)
    assert (backend.download(backend.product(operand, operand.transposed())) == scaled).all()


@pytest.mark.parametrize("seed", range(4))
def test_products_of_any_shape_and_layout_match_the_reference(backend, seed):
    random = np.random.default_rng(seed)
    for _ in range(100):
        rows, terms, columns = random.choice([1, 2, 3, 15, 16, 17, 64, 65, 130], 3)
        matrices = [random.standard_normal(shape, np.float32) for shape in ((rows, terms), (terms, columns))]
        turned, results = random.integers(2, size=2), []
        for each in backend, Backend():
            a, b = (
                each.round_gradient(each.upload(matrix.T.copy()), INT8_LEVELS).transposed()
                if is_turned
                else each.quantize(each.upload(matrix), INT8_LEVELS)
                for matrix, is_turned in zip(matrices, turned, strict=True)
            )
            results.append(each.download(each.product(a, b)).tobytes())
        assert results[0] == results[1]


@pytest.mark.parametrize("count", [1, 8, 2047, 2048, 2049, 10_000])
@pytest.mark.parametrize("tau", [1e-9, 1.0, 1e9])
def test_empty_sparse_and_full_maps_match_the_reference(backend, count, tau):
    residual, direction = np.random.default_rng(count).standard_normal((2, count), np.float32)
    residual[::5], direction[::5] = tau, 0
    ours = backend.upload(residual.copy())
    assert backend.drain(ours, backend.upload(direction), 0.7, tau) == Backend().drain(
        residual, direction, 0.7, tau
    )
    assert backend.download(ours).tobytes() == residual.tobytes()


def test_a_compact_tally_loses_nothing(backend):
    tally = np.zeros(5000, np.int32)
    tally[:4], tally[-5:] = [127, -127, 128, -128], [256, -(2**31), 1, 2**31 - 1, -129]
    small, large = backend.compact_tally(backend.load_tally(compact_tally(tally)))
    restored = small.astype(np.int32)
    restored[small == LARGE_ENTRY] = large
    assert (restored == tally).all()
    assert len(large) == 6


@pytest.mark.parametrize("count", [1, 255, 256, 257, 5000])
def test_a_tally_follows_votes_into_its_large_entries_and_out_of_them(backend, count):
    random = np.random.default_rng(count)
    plain = random.choice(np.int32([0, 126, -126, 129, -129, 2**31 - 1, -(2**31)]), count)
    compact = compact_tally(plain)
    tally, start = backend.load_tally(compact), encode_tally(compact)
    for _ in range(30):
        indices = np.flatnonzero(random.integers(2, size=count))
        message_map = pack_message_map(indices, random.random(len(indices)) < 0.5)
        backend.add_votes(tally, message_map)
        add_to_tally(plain, message_map)
        assert encode_tally(backend.compact_tally(tally)) == encode_tally(compact_tally(plain))
        assert (backend.download(backend.tally_entries(tally)) == plain).all()
    assert encode_tally(compact) == start


def test_an_unchecked_map_cannot_write_outside_the_tally(backend):
    tally = backend.load_tally(compact_tally(np.zeros(4, np.int32)))
    with pytest.raises(IndexError):
        backend.add_votes(tally, pack_message_map(np.array([4]), np.array([True])))


def test_kernels_refuse_arrays_of_unlike_shapes():
    with pytest.raises(ValueError, match="shape"):
        Float32Backend().drain(np.zeros(9, np.float32), np.zeros(8, np.float32), 1.0, 1.0)


def test_the_callers_thread_count_is_left_alone():
    before, ones = torch.get_num_threads(), np.ones((4, 4), np.float32)
    Float32Backend(threads=before + 1).short_product(ones, ones)
    assert torch.get_num_threads() == before
