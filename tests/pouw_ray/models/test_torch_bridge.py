import numpy as np
import pytest
import torch
from msgspec.structs import replace
from torch import nn

from chain.errors import Invalid, Reason
from chain.work import predict
from chain.work.layers import Conv2d, Dense, Relu
from chain.work.model.model import named_tensors
from pouw_ray.models.torch_bridge import layers_from_module, to_module
from tests.chain.work.examples import make_rows, train_model
from tests.chain.work.golden import CONFIGS


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


@pytest.mark.parametrize("name", [name for name in CONFIGS if name != "diverging"])
def test_the_plain_module_predicts_what_the_model_does(name):
    config = replace(CONFIGS[name], precision="high")
    model, features = train_model(config, 3), np.nan_to_num(make_rows(config).features)
    module = to_module(model)
    assert all(type(layer) is getattr(nn, type(layer).__name__) and not layer.training for layer in module)
    assert {name: values.tolist() for name, values in module.state_dict().items()} == {
        name: values.tolist() for name, values in named_tensors(model).items()
    }
    outputs, exact = module(torch.tensor(features).float()).detach(), predict(model, features)
    if config.loss == "cross_entropy":
        np.testing.assert_allclose(outputs.softmax(dim=1), exact, atol=1e-3)
    elif config.classes:
        np.testing.assert_allclose(outputs[:, 0].sigmoid(), exact[:, 1], atol=1e-3)
    else:
        np.testing.assert_allclose(outputs[:, 0], exact, atol=1e-3 * model.scaling.target_scale)
    assert layers_from_module(module[1 : len(config.layers) + 1]) == config.layers


def test_nested_sequences_and_named_padding_are_understood():
    module = nn.Sequential(
        nn.Conv2d(1, 2, 5, padding="same"), nn.Sequential(nn.Identity(), nn.ReLU()), nn.Linear(2, 3)
    )
    assert layers_from_module(module) == (Conv2d(2, 5, 1, 2), Relu(), Dense(3))


@pytest.mark.parametrize(
    ("layer", "words"),
    [
        (nn.LSTM(2, 2), r"layer 2 \(LSTM\) is not supported"),
        (Residual(nn.ReLU()), r"layer 2 \(Residual\) is not supported"),
        (nn.Linear(2, 2, bias=False), "bias=False"),
        (nn.Conv2d(2, 2, (3, 5)), "kernel_size"),
        (nn.Conv2d(2, 2, 3, groups=2), "groups=2"),
        (nn.Conv2d(2, 2, 3, dilation=2), "dilation"),
        (nn.Conv2d(2, 2, 2, padding="same"), "padding"),
        (nn.MaxPool2d(3, stride=2), "stride=2"),
        (nn.AvgPool2d(2, ceil_mode=True), "ceil_mode"),
        (nn.BatchNorm1d(2, affine=False), "affine"),
        (nn.Flatten(0), "start_dim"),
    ],
)
def test_what_is_not_supported_is_named(layer, words):
    with pytest.raises(Invalid, match=words) as caught:
        layers_from_module(nn.Sequential(nn.ReLU(), layer))
    assert caught.value.reason is Reason.BAD_TRAINING_CONFIG


@pytest.mark.parametrize("module", [nn.Linear(2, 2), Residual(nn.ReLU())])
def test_only_a_plain_sequence_is_a_model(module):
    with pytest.raises(Invalid, match="plain torch.nn.Sequential"):
        layers_from_module(module)
