import numpy as np
import pytest
from msgspec.structs import replace

from chain.codec import decode, encode
from chain.errors import Invalid, Reason
from chain.work import evaluate, predict
from chain.work.layers import BatchNorm, Dense
from chain.work.model.model import Model, named_tensors
from tests.chain.work.examples import make_batches, make_config, make_engine, make_rows, train_model
from tests.chain.work.golden import CONFIGS

NAMES = ["cnn", "binary_cross_entropy", "mean_squared_error"]


@pytest.mark.parametrize("name", NAMES)
def test_a_model_survives_the_wire_and_its_tensors(name):
    model = train_model(CONFIGS[name], 3)
    assert decode(Model, encode(model)) == model
    assert Model.from_tensors(model.config, named_tensors(model)) == model


def test_no_change_to_a_tensor_goes_unnoticed():
    config = make_config(Dense(4), BatchNorm(), Dense(1), classes=0, loss="mean_squared_error")
    model = train_model(config, 3)
    refused = set()
    for name in named_tensors(model):
        tensors = named_tensors(model)
        tensors[name].reshape(-1).view(np.uint8)[0] ^= 1
        try:
            assert Model.from_tensors(config, tensors) != model
        except Invalid:
            refused.add(name)
    assert refused == {"0.bias", "0.running_var", "0.num_batches_tracked", "2.num_batches_tracked"}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda tensors: tensors.pop("1.bias"),
        lambda tensors: tensors.update(extra=np.zeros(1, np.float32)),
        lambda tensors: tensors.update({"1.weight": tensors["1.weight"].T}),
        lambda tensors: tensors.update({"1.bias": tensors["1.bias"].astype(np.float64)}),
        lambda tensors: tensors["1.weight"].fill(np.nan),
        lambda tensors: tensors["0.weight"].fill(np.inf),
        lambda tensors: tensors["2.running_var"].fill(-1),
    ],
)
def test_broken_tensors_are_refused(spoil):
    tensors = named_tensors(train_model(CONFIGS["batch_norm"], 1))
    spoil(tensors)
    with pytest.raises(Invalid) as caught:
        Model.from_tensors(CONFIGS["batch_norm"], tensors)
    assert caught.value.reason is Reason.MALFORMED


def test_a_model_with_a_tensor_missing_is_not_run():
    model = train_model(make_config(), 1)
    with pytest.raises(Invalid, match="do not fit"):
        evaluate(replace(model, tensors=model.tensors[1:]), make_rows(model.config))


def test_batch_norm_statistics_are_those_of_all_the_training_rows():
    config = make_config(BatchNorm(), Dense(3))
    engine, rows = make_engine(config), make_rows(config)
    batches = make_batches(rows[np.argsort(rows.targets)])
    tensors = named_tensors(engine.build_model(np.zeros(config.parameter_count, np.int32), batches))
    scaled = np.nan_to_num((rows.features - tensors["0.running_mean"]) * tensors["0.weight"])
    np.testing.assert_allclose(tensors["1.running_mean"], scaled.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(tensors["1.running_var"], scaled.var(axis=0), atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_a_prediction_ignores_the_other_rows(backend, name):
    model = train_model(CONFIGS[name], 5)
    features = make_rows(model.config).features.astype(np.float32)
    features[7], features[8] = 3e38, -np.inf
    together = predict(model, features, backend)
    assert np.isfinite(together).all()
    for rows in slice(0, 1), slice(7, 8), slice(100, 103), slice(0, 0):
        assert predict(model, features[rows]).tobytes() == together[rows].tobytes()


@pytest.mark.parametrize("name", ["relu", "binary_cross_entropy"])
def test_probabilities_agree_with_the_metrics(name):
    model, rows = train_model(CONFIGS[name], 5), make_rows(CONFIGS[name])
    probabilities, metrics = predict(model, rows.features), evaluate(model, rows)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert metrics["accuracy"] == (probabilities.argmax(axis=1) == rows.targets).mean()
    assert metrics["loss"] == pytest.approx(-np.log(probabilities[np.arange(len(rows)), rows.targets]).mean())


def test_regression_is_in_the_targets_own_units():
    model, rows = train_model(CONFIGS["mean_squared_error"]), make_rows(CONFIGS["mean_squared_error"])
    errors, metrics = predict(model, rows.features) - rows.targets, evaluate(model, rows)
    assert metrics["mae"] == pytest.approx(abs(errors).mean())
    assert 1 < metrics["rmse"] < rows.targets.std() * 0.7
