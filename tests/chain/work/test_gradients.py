"""Layers and losses against autograd in float64, and optimisers against torch.optim."""

import numpy as np
import pytest
import torch
from torch import nn

from chain.work.backends import Backend
from chain.work.config.optimizers import Adagrad, Adam, Rmsprop, Sgd
from chain.work.config.schedules import Cosine, StepDecay
from chain.work.layers import (
    LAYERS,
    AvgPool,
    BatchNorm,
    Conv2d,
    Dense,
    Dropout,
    Flatten,
    LeakyRelu,
    MaxPool,
    Relu,
    Sigmoid,
    Tanh,
)
from chain.work.model.layer_runner import LayerRunner
from chain.work.model.losses import score_outputs
from chain.work.model.parameters import initial_weights, place_parameters
from chain.work.model.scaling import Scaling, fit_scaling
from chain.work.numerics.arrays import INT8_LEVELS, INT16_LEVELS
from tests.chain.work.examples import BINARY, IMAGE, REGRESSION, SEED, make_config, make_rows
from tests.chain.work.one_by_one import run_layers

SEEDS = range(8)
# A few float32 operations, each off by at most 2^-24.
FLOAT_ERROR = 16 / 2**24
PLAIN_LAYERS = (
    Relu(),
    LeakyRelu(0.2),
    Sigmoid(),
    Tanh(),
    Flatten(),
    MaxPool(2),
    MaxPool(3),
    AvgPool(2),
    AvgPool(3),
)


class Simulation:
    """Random inputs, weights and output gradients for a layer, batch first as torch has them."""

    def __init__(self, layer, shape, random):
        rows = int(random.integers(4, 20))
        self.layer, self.shape = layer, shape
        self.x = random.standard_normal((rows, *shape), np.float32)
        self.weights = [random.standard_normal(each.shape, np.float32) for each in layer.parameters(shape)]
        self.gradient = random.standard_normal((rows, *layer.output_shape(shape)), np.float32)

    def ours(self, levels, noise_key=(0,)):
        """The output, the input's gradient, and the weights' gradients."""
        x, gradient = (np.moveaxis(each, 0, -1).copy() for each in (self.x, self.gradient))
        y, *gradients = run_layers([self.layer], [self.weights], x, levels, noise_key, lambda _: gradient)
        return [np.moveaxis(y, -1, 0).ravel(), np.moveaxis(gradients[0], -1, 0).ravel(), *gradients[1:]]

    def autograd(self, change=lambda values: values):
        module = self.layer.to_torch(nn, self.shape).double()
        x, gradient, *weights = (
            torch.tensor(change(each.astype(np.float64)), requires_grad=True)
            for each in (self.x, self.gradient, *self.weights)
        )
        names = [each.name for each in self.layer.parameters(self.shape)]
        y = torch.func.functional_call(module, dict(zip(names, weights, strict=True)), x)
        return [
            each.detach().numpy().ravel() for each in (y, *torch.autograd.grad(y, [x, *weights], gradient))
        ]


def random_image_shape(random):
    return int(random.integers(1, 4)), int(random.integers(4, 10)), int(random.integers(4, 10))


def test_every_layer_has_a_gradient_test():
    assert {*map(type, PLAIN_LAYERS), Dense, Conv2d, BatchNorm, Dropout} == {*LAYERS.values()}


@pytest.mark.parametrize("levels", [INT8_LEVELS, INT16_LEVELS])
@pytest.mark.parametrize("kind", [Dense, Conv2d])
@pytest.mark.parametrize("seed", SEEDS)
def test_products_are_within_their_rounding_of_autograd(kind, levels, seed):
    """Rounding moves a value by at most one step, so a sum of products moves by no more than it would if
    every value were positive and grew by one step."""
    random = np.random.default_rng(seed)
    if kind is Dense:
        simulation = Simulation(Dense(int(random.integers(1, 40))), (int(random.integers(1, 60)),), random)
    else:
        simulation = Simulation(
            Conv2d(*random.integers([1, 1, 1, 0], [6, 5, 4, 3]).tolist()), random_image_shape(random), random
        )
    sizes, grown = (
        simulation.autograd(abs),
        simulation.autograd(lambda values: abs(values) + abs(values).max() / levels),
    )
    for ours, theirs, size, larger in zip(
        simulation.ours(levels), simulation.autograd(), sizes, grown, strict=True
    ):
        assert (abs(ours - theirs) <= larger - size + FLOAT_ERROR * size).all()


@pytest.mark.parametrize("layer", PLAIN_LAYERS, ids=repr)
@pytest.mark.parametrize("seed", SEEDS)
def test_layers_without_weights_are_as_close_as_float32_allows(layer, seed):
    random = np.random.default_rng(seed)
    simulation = Simulation(layer, random_image_shape(random), random)
    for ours, theirs in zip(simulation.ours(INT8_LEVELS), simulation.autograd(), strict=True):
        assert abs(ours - theirs).max() <= FLOAT_ERROR * max(
            abs(simulation.x).max(), abs(simulation.gradient).max()
        )


def test_max_pool_breaks_ties_as_torch_does():
    simulation = Simulation(MaxPool(2), (2, 7, 6), np.random.default_rng(0))
    simulation.x = np.rint(simulation.x)
    assert (simulation.ours(INT8_LEVELS)[1] == simulation.autograd()[1]).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_batch_norm_is_within_its_16_bit_sums_of_autograd(seed):
    """Each result has at most four factors that come from sums, each off by a step in a deviation."""
    random = np.random.default_rng(seed)
    simulation = Simulation(BatchNorm(), random_image_shape(random) if seed % 2 else (7,), random)
    narrowest = np.moveaxis(simulation.x, 1, 0).reshape(simulation.shape[0], -1).std(axis=1).min()
    step = abs(simulation.x).max() / INT16_LEVELS / narrowest
    for ours, theirs in zip(simulation.ours(INT8_LEVELS), simulation.autograd(), strict=True):
        assert abs(ours - theirs).max() <= 4 * step * abs(theirs).max()


def test_dropout_masks_values_and_gradients_alike_and_keeps_the_mean():
    simulation = Simulation(Dropout(0.25), (5000,), np.random.default_rng(0))
    y, gradient = simulation.ours(INT8_LEVELS)
    mask = (y != 0) / 0.75
    np.testing.assert_allclose(y, simulation.x.ravel() * mask, rtol=FLOAT_ERROR)
    np.testing.assert_allclose(gradient, simulation.gradient.ravel() * mask, rtol=FLOAT_ERROR)
    assert mask.mean() == pytest.approx(1, abs=0.02)
    assert (simulation.ours(INT8_LEVELS, noise_key=(1,))[0] != y).any()


def test_gradients_far_below_one_step_still_count():
    gradient = np.full((1, 10_000), -0.001, np.float32)
    gradient[0, 0] = 1.0
    rounded = Backend().round_gradient(gradient, INT8_LEVELS)
    assert rounded.integers.sum() * rounded.step == pytest.approx(gradient.sum(), rel=0.01)


@pytest.mark.parametrize("task", [{}, BINARY, REGRESSION], ids=["classes", "binary", "regression"])
@pytest.mark.parametrize("seed", SEEDS)
def test_losses_agree_with_autograd(task, seed):
    random = np.random.default_rng(seed)
    config, rows = make_config(**{"classes": int(random.integers(2, 30))} | task), int(random.integers(1, 40))
    outputs = random.standard_normal((1 if task else config.classes, rows), np.float32) * 3 ** (seed % 4)
    targets = random.integers(config.classes or 9, size=rows)
    score = score_outputs(config, Scaling(b"", b""), outputs, targets)
    logits = torch.tensor(outputs.T, dtype=torch.float64, requires_grad=True)
    function = {2: nn.BCEWithLogitsLoss(), 0: nn.MSELoss()}[config.classes] if task else nn.CrossEntropyLoss()
    loss = function(logits, torch.tensor(targets[:, None] * 1.0 if task else targets))
    loss.backward()
    assert score.losses.mean() == pytest.approx(loss.item(), rel=FLOAT_ERROR, abs=FLOAT_ERROR)
    np.testing.assert_allclose(score.gradient.T, logits.grad, rtol=FLOAT_ERROR, atol=FLOAT_ERROR / rows)


def test_a_whole_network_agrees_with_autograd():
    layers = Conv2d(4, 3, 1, 1), BatchNorm(), Tanh(), AvgPool(2), Conv2d(3, 2), Flatten(), Sigmoid(), Dense(3)
    config = make_config(*layers, input_shape=IMAGE, precision="high")
    rows = make_rows(config)
    scaling = fit_scaling(config, rows)
    network = LayerRunner(config, scaling, Backend())
    network.executor.weights[...] = initial_weights(config, SEED)
    outputs, tape = network.forward(rows.features, (0,), network.round_matrices())
    network.executor.backward(tape, score_outputs(config, scaling, outputs, rows.targets).gradient)
    module = nn.Sequential(
        *(layer.to_torch(nn, shape) for layer, shape in zip(layers, config.shapes, strict=False))
    )
    nn.utils.vector_to_parameters(torch.tensor(network.executor.weights), module.parameters())
    offsets, factors = scaling.arrays()
    logits = module(torch.tensor((rows.features - offsets[0]) * factors[0]))
    nn.functional.cross_entropy(logits, torch.tensor(rows.targets).long()).backward()
    theirs = torch.cat([each.grad.ravel() for each in module.parameters()]).numpy()
    assert place_parameters(config)[-1].span.stop == len(theirs)
    assert abs(network.executor.gradient - theirs).max() <= len(layers) * 2 / INT16_LEVELS * abs(theirs).max()


@pytest.mark.parametrize(
    ("ours", "kind", "options"),
    [
        (Sgd(), torch.optim.SGD, {}),
        (Sgd(momentum=0.9), torch.optim.SGD, {"momentum": 0.9}),
        (Adam(), torch.optim.Adam, {}),
        (Adam(beta1=0.5, beta2=0.9, epsilon=0.01), torch.optim.Adam, {"betas": (0.5, 0.9), "eps": 0.01}),
        (Adagrad(), torch.optim.Adagrad, {}),
        (Rmsprop(), torch.optim.RMSprop, {}),
        (Rmsprop(alpha=0.5, epsilon=0.01), torch.optim.RMSprop, {"alpha": 0.5, "eps": 0.01}),
    ],
)
def test_directions_agree_with_torch_optim(ours, kind, options):
    """Each step adds one rounding to an average."""
    random = np.random.default_rng(0)
    weights = torch.zeros(300, dtype=torch.float64)
    theirs, averages = kind([weights], lr=1.0, **options), np.zeros((ours.average_count, 300), np.float32)
    for step in range(1, 31):
        gradient = random.standard_normal(300, np.float32) * np.logspace(-9, 1, 300, dtype=np.float32)
        weights.zero_().grad = torch.tensor(gradient, dtype=torch.float64)
        theirs.step()
        error = abs(ours.direction(Backend(), gradient, averages, step) + weights.numpy())
        assert error.max() <= (FLOAT_ERROR + step / 2**24) * weights.abs().max().item()


@pytest.mark.parametrize(
    ("ours", "kind", "options"),
    [
        (StepDecay(3, 0.5), torch.optim.lr_scheduler.StepLR, {"step_size": 3, "gamma": 0.5}),
        (Cosine(0.1), torch.optim.lr_scheduler.CosineAnnealingLR, {"T_max": 20, "eta_min": 0.1}),
    ],
)
def test_schedules_agree_with_torch_optim(ours, kind, options):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    theirs = kind(optimizer, **options)
    for epoch in range(20):
        assert ours.multiplier(epoch, 20) == pytest.approx(theirs.get_last_lr()[0], rel=1e-12)
        optimizer.step()
        theirs.step()
