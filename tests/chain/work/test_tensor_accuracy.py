"""The reference's operations for graphs, against torch in float64."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from chain.work.backends import Backend
from chain.work.numerics.elementwise import UNARY_FUNCTIONS
from chain.work.numerics.operands import round_run

REFERENCE = Backend()
TORCH_FUNCTIONS = {
    "gelu": functional.gelu,
    "gelu_tanh": lambda x: functional.gelu(x, approximate="tanh"),
    "silu": functional.silu,
}


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)


def exact(x):
    return torch.tensor(x, dtype=torch.float64, requires_grad=True)


def assert_close(found, expected, relative=2e-6, absolute=1e-6):
    assert found.dtype == np.float32
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected.detach().numpy(), relative, absolute)


@pytest.mark.parametrize(("wide", "error"), [(False, 0.015), (True, 6e-4)])
@pytest.mark.parametrize(
    ("left", "right"), [((9, 5), (5, 7)), ((2, 9, 2100), (2100, 33)), ((2, 3, 20, 32), (2, 3, 32, 20))]
)
def test_a_product_is_close_even_with_an_outlier_in_every_row(wide, error, left, right):
    a, b, bias = normal(*left), normal(*right), normal(right[-1])
    a[..., 3] *= 30
    expected = a.astype(np.float64) @ b
    found = REFERENCE.matmul(a, b, wide)
    assert np.linalg.norm(found - expected) < error * np.linalg.norm(expected)
    assert (REFERENCE.matmul(a, b, wide, bias) == found + bias).all()


@pytest.mark.parametrize("wide", [False, True])
def test_a_row_of_a_product_depends_on_no_other_row(wide):
    a, b = normal(5, 70), normal(70, 6)
    a[1], a[2, 7], a[3, 9] = a[1] * 1e9, np.nan, np.inf
    found = REFERENCE.matmul(a, b, wide)
    assert found[:1].tobytes() == REFERENCE.matmul(a[:1], REFERENCE.prepare_right(b, wide), wide).tobytes()
    assert np.isnan(found).all(axis=1).tolist() == [False, False, True, True, False]


def test_no_wide_run_is_long_enough_to_overflow_a_32_bit_sum():
    shapes = np.ones((1024, 4), np.float32)
    shapes[1:, 1], shapes[1:, 2], shapes[:, 3] = 0, 0.49 / 1024, normal(1024)
    for scale in 1e-44, 1e-20, 1e-14, 1e-12, 1.0, 3.3, 1e37:
        integers, _ = round_run(REFERENCE, shapes * np.float32(scale), True)
        assert (integers.astype(np.int64) ** 2).sum(axis=0).max() < 2**30
        assert abs(integers).max() <= 32601


@pytest.mark.parametrize(
    ("left", "right", "bias"),
    [((3,), (3, 2), 2), ((2, 3), (4, 2), 2), ((2, 2, 3), (3, 3, 2), 2), ((2, 3), (3, 2), 3)],
)
def test_a_product_refuses_shapes_that_do_not_fit(left, right, bias):
    with pytest.raises(ValueError, match="shape"):
        REFERENCE.matmul(normal(*left), normal(*right), False, normal(bias))


@pytest.mark.parametrize("name", UNARY_FUNCTIONS)
def test_a_function_and_its_gradient_are_close(name):
    x = np.concatenate(
        [normal(3000) * scale for scale in (1e-4, 0.3, 3, 20)] + [np.float32([-85, 88.5, 1e5])]
    )
    if name in ("log", "sqrt", "rsqrt"):
        x = np.append(abs(x), np.float32([1e-20, 1e20]))
    x = x[:-1] if name == "exp" else x
    dy, argument = np.tanh(normal(len(x))), exact(x)
    y = (TORCH_FUNCTIONS.get(name) or getattr(torch, name))(argument)
    y.backward(torch.tensor(dy))
    assert_close(REFERENCE.unary(name, x), y, absolute=1e-6 if "gelu" in name else 1e-10)
    assert_close(REFERENCE.unary_gradient(name, x, dy), argument.grad, absolute=2e-6)


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "rsqrt", "sigmoid", "tanh", "erf", "relu"])
def test_a_function_treats_extreme_values_as_torch_does(name):
    x = np.float32([0, 1e-45, 1e-39, -1, 100, -200, 3.4e38, -3.4e38, np.inf, -np.inf, np.nan])
    assert_close(REFERENCE.unary(name, x), getattr(torch, name)(torch.tensor(x)), absolute=1e-30)


@pytest.mark.parametrize("count", [0, 1, 16, 17, 257, 50_000])
def test_sums_are_close(count):
    x = abs(normal(2, 3, count))
    assert_close(REFERENCE.sum_last(x), exact(x).sum(-1))
    assert_close(REFERENCE.sum_first(x.T), exact(x.T).sum(0))
    assert REFERENCE.sum_of_squares(x) == pytest.approx((x.astype(np.float64) ** 2).sum(), 1e-6)


def test_softmax_and_its_gradient_are_close_and_masks_give_zeros():
    x, dy = normal(2, 4, 37) * 4, normal(2, 4, 37, seed=1)
    x[0, :, 5], x[0, :, 6] = -np.inf, -1e4
    argument = exact(x)
    expected = argument.softmax(-1)
    expected.backward(torch.tensor(dy))
    y = REFERENCE.softmax(x)
    assert_close(y, expected)
    assert_close(REFERENCE.softmax_gradient(y, dy), argument.grad)
    assert not y[0, :, 5:7].any()
    assert not REFERENCE.softmax(np.full((2, 3), -np.inf, np.float32)).any()


@pytest.mark.parametrize("classes", [3, 50_000])
def test_cross_entropy_is_close_and_skips_ignored_rows(classes):
    logits, targets = normal(4, classes) * 30, np.array([2, -100, 0, classes - 1])
    argument = exact(logits)
    expected = functional.cross_entropy(argument, torch.tensor(targets), reduction="none")
    expected.sum().backward()
    losses, gradient = REFERENCE.cross_entropy_rows(logits, targets)
    assert_close(losses, expected)
    assert_close(gradient, argument.grad)


@pytest.mark.parametrize("has_weights", [False, True])
def test_layer_norm_and_its_gradient_are_close(has_weights):
    x, dy = normal(2, 3, 100) + 2, normal(2, 3, 100, seed=1)
    weights = list(normal(2, 100)) if has_weights else [None, None]
    argument = exact(x)
    expected = functional.layer_norm(argument, (100,), *(exact(w) for w in weights if has_weights), eps=1e-5)
    expected.backward(torch.tensor(dy))
    y, normalized, inverse_std = REFERENCE.layer_norm(x, *weights, 1e-5)
    assert_close(y, expected)
    assert_close(REFERENCE.layer_norm_gradient(dy, normalized, inverse_std, weights[0]), argument.grad)


@pytest.mark.parametrize("rate", [0.0, 0.1, 0.5, 1.0])
def test_dropout_drops_its_share_with_no_pattern(rate):
    ones = np.ones((512, 384), np.float32)
    first, second = (REFERENCE.dropout(ones, key, rate) for key in (b"a", b"b"))
    dropped = first == 0
    assert dropped.mean() == pytest.approx(rate, abs=0.004)
    assert np.allclose(first[~dropped] * (1 - rate), 1)
    for other in second == 0, *(np.roll(dropped, shift) for shift in (1, 2, 16, 384, 65536)):
        assert (dropped & other).mean() == pytest.approx(rate * rate, abs=0.004)


def test_scattered_rows_add_up_in_their_order():
    indices, values = np.random.default_rng(0).integers(5, size=200), normal(200, 3)
    expected = np.zeros((7, 3), np.float32)
    for index, row in zip(indices, values, strict=True):
        expected[index] += row
    assert REFERENCE.scatter_add_rows(7, indices, values).tobytes() == expected.tobytes()


def test_adam_follows_torchs_adamw():
    weights, averages = normal(50), np.zeros((2, 50), np.float32)
    theirs = exact(weights)
    optimizer = torch.optim.AdamW([theirs], lr=0.1, weight_decay=0.01)
    for step in range(1, 6):
        gradient = normal(50, seed=step)
        theirs.grad = torch.tensor(gradient, dtype=torch.float64) * 0.5
        optimizer.step()
        weights -= 0.1 * REFERENCE.adam_direction(
            gradient, averages, step, 0.9, 0.999, 1e-8, gradient_scale=0.5, weights=weights, weight_decay=0.01
        )
    assert_close(weights, theirs)
