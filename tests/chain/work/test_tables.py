"""The arithmetic of tables: quantile bins and class weights."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from benchmarks.hardware import OTHER_HARDWARE
from chain.crypto.hashes import hash_of
from chain.errors import Invalid
from chain.work import Adam, Model, Rows, WeightedLoss, fit_scaling, named_tensors, predict
from chain.work.layers import BatchNorm, Dense, Dropout, QuantileBins, Relu
from chain.work.model.binning import encode_bins, fit_bins
from chain.work.model.losses import score_outputs
from pouw_ray.models.torch_bridge import to_module
from tests.chain.work.examples import (
    BINARY,
    IMAGE,
    REGRESSION,
    START,
    make_config,
    make_engine,
    make_rows,
    train_model,
)
from tests.chain.work.golden import compute_hashes

BINS = QuantileBins((1, 2, 3, 4, 5, 6, 7, 8, 16, 32, 64, 255))
WEIGHTED = WeightedLoss("cross_entropy", (0.25, 1.0, 1.75))


def make_table_config(*layers, **changes):
    return make_config(*layers, **{"arithmetic": 3, **changes})


CONFIGS = {
    "bins": make_table_config(BINS, Dense(16), Relu(), Dropout(0.2), Dense(3), optimizer=Adam(0.01), tau=2.0),
    "regression": make_table_config(
        BINS, BatchNorm(), Dense(1), precision="high", optimizer=Adam(0.001), tau=2.0, **REGRESSION
    ),
    "weights": make_table_config(loss=WEIGHTED),
    "binary weights": make_table_config(
        Dense(1), **BINARY | {"loss": WeightedLoss("binary_cross_entropy", (0.5, 1.5))}
    ),
}
GOLDEN = {
    "bins": "5be9632bb85ed49ef2982ec14be1fd13",
    "regression": "e7a53a10d2192638ee958d4f763f8640",
    "weights": "833d1182aef424473ed7228cab6b4151",
    "binary weights": "e90886a599214b00349d442ac8c60658",
}


def test_every_back_end_gives_the_committed_hashes(backend):
    """If this fails, nodes of different releases would convict each other."""
    found = {name: hash_of("golden", compute_hashes(it, backend)).hex()[:32] for name, it in CONFIGS.items()}
    assert found == GOLDEN


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="only an x86-64 processor can imitate older ones")
@pytest.mark.parametrize("hardware", OTHER_HARDWARE)
def test_other_instruction_sets_give_them_too(hardware):
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "committed_hashes and not int8"]
    subprocess.run(command, env=os.environ | OTHER_HARDWARE[hardware], check=True)


def encode(count, training, values):
    layer, column = QuantileBins((count,)), lambda it: np.array(it, np.float32)[:, None]
    return 4 * encode_bins(layer, fit_bins(layer, column(training)), column(values))


def test_a_ramp_crosses_each_gap_and_rises_away_from_the_median():
    found = encode(4, [0, 10, 10, 20, 40], [-99, 5, 10, np.nan, 15, 30, 99])
    expected = [[1, 0, 0], [0.5, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0.5, 0], [0, 1, 0.5], [0, 1, 1]]
    np.testing.assert_allclose(found, np.pad(expected, ((0, 0), (0, 1))), atol=1e-6)


@pytest.mark.parametrize(
    "training", [[0] * 990 + list(range(1, 11)), [*range(100), 1e20], [*range(11), -1e20]]
)
def test_neither_a_common_value_nor_an_outlier_takes_all_bins(training):
    assert np.ptp(encode(8, training, [2, 9]), axis=0).max() > 0.2


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    "training",
    [
        [np.nan] * 3,
        [7.0] * 3,
        [0.0, -0.0, 1.0],
        [-3e38, 0, 3e38],
        [-3e38, 3e38, 3e38],
        [0, 1e-44, 1e-30, 1],
        range(99),
    ],
)
def test_any_column_fits_in_any_order(training, count):
    config = make_table_config(QuantileBins((count,)), Dense(3), input_shape=(1,))
    features = np.array(training, np.float32)[:, None]
    forward, backward = (
        fit_scaling(config, Rows(it, np.zeros(len(it), np.int32))) for it in (features, features[::-1])
    )
    forward.check(config)
    assert forward == backward
    encoded = encode(count, training, [*training, np.nan, -3e38, 3e38])
    assert ((encoded >= 0) & (encoded <= 1)).all()


@pytest.mark.parametrize("name", ["bins", "regression"])
def test_stock_layers_give_the_same_predictions_from_raw_columns(name):
    model = train_model(CONFIGS[name], 10)
    assert Model.from_tensors(model.config, named_tensors(model)) == model
    module, features = to_module(model), make_rows(model.config).features
    assert all(type(layer).__module__.startswith("torch.nn") for layer in module)
    raw = torch.tensor(features)
    outputs = module(torch.where(raw.isnan(), module[0].running_mean, raw)).detach()
    found = outputs.softmax(1) if model.config.classes else outputs[:, 0]
    np.testing.assert_allclose(found, predict(model, features), rtol=1e-3, atol=0.02)


def test_a_bin_that_reads_another_column_is_refused():
    model = train_model(CONFIGS["bins"], 1)
    tensors = named_tensors(model)
    tensors["1.weight"][0, 5] = 1
    with pytest.raises(Invalid, match=r"1\.weight is missing, altered"):
        Model.from_tensors(model.config, tensors)
    with pytest.raises(Invalid, match="does not fit"):
        replace(model.scaling, offsets=model.scaling.offsets[:48], factors=model.scaling.factors[:48]).check(
            model.config
        )


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (make_config(BINS, Dense(3)), "extended arithmetic"),
        (make_config(loss=WEIGHTED), "extended arithmetic"),
        (make_table_config(Dense(12), BINS, Dense(3)), "must be the first"),
        (make_table_config(BINS, Dense(3), input_shape=IMAGE), "flat row of 12"),
        (make_table_config(QuantileBins((0,) * 12), Dense(3)), "unusable counts"),
        (make_table_config(QuantileBins((255,) * 300), Dense(3), input_shape=(300,)), "too many bins"),
        (make_table_config(loss=WeightedLoss("cross_entropy", (1.0, 1.0))), "each class needs one weight"),
        (make_table_config(loss=WeightedLoss("cross_entropy", (1.0, 1.0, np.nan))), "unusable class_weights"),
        (make_table_config(Dense(1), classes=0, loss=WEIGHTED), "does not suit"),
    ],
)
def test_a_strangers_config_is_bounded(config, message):
    with pytest.raises(Invalid, match=message):
        config.check()


def test_the_weighted_loss_is_torchs_but_its_gradient_is_a_mean_over_rows():
    logits, targets = (
        torch.randn(9, 3, generator=torch.manual_seed(0), requires_grad=True),
        torch.arange(9) // 4,
    )
    weights = torch.tensor(WEIGHTED.class_weights)
    total = torch.nn.functional.cross_entropy(logits, targets, weights, reduction="sum")
    (total / 9).backward()
    score = score_outputs(CONFIGS["weights"], None, logits.detach().numpy().T, targets.numpy())
    assert score.losses.mean() == pytest.approx(total.item() / weights[targets].sum().item(), rel=1e-5)
    np.testing.assert_allclose(score.gradient.T, logits.grad, atol=1e-6)


def test_a_heavy_class_does_not_pass_for_divergence():
    config = make_table_config(
        loss=WeightedLoss("cross_entropy", (1e-6, 1.0, 1e6)), optimizer=Adam(), tau=1.0
    )
    engine = make_engine(config)
    assert not engine.iterate(engine.initial_state(), make_rows(config), [], START).divergence
