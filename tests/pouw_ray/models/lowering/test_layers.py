"""The layers and functions that users put in modules of their own.

Tracing a module takes far longer than running it, so the cases of one table share a module.
"""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as f

from pouw_ray.models.lowering import lower
from tests.pouw_ray.models.lowering.comparing import Call, assert_matches_torch
from tests.pouw_ray.models.lowering.families import shake


class SideBySide(nn.Module):
    """Each case has a weight of its own before it, whose gradient tests the case's and names it."""

    def __init__(self, cases, shape):
        super().__init__()
        self.cases = nn.ModuleList(
            each if isinstance(each, nn.Module) else Call(each) for each in cases.values()
        )
        self.gains = nn.ParameterDict([(f"before {name}", nn.Parameter(torch.ones(shape))) for name in cases])

    def forward(self, x):
        outputs = [case(x * gain) for case, gain in zip(self.cases, self.gains.values(), strict=True)]
        return torch.cat([each.reshape(x.shape[0], -1) for each in outputs], 1)


def assert_cases_match(cases, shape):
    module = shake(SideBySide(cases, shape))
    batches = [np.random.default_rng(rows).normal(size=(rows, *shape)).astype(np.float32) for rows in (3, 1)]
    assert_matches_torch(module, lower(module, batches[0], max_rows=4), batches)


def activations():
    names = (
        "ReLU ReLU6 LeakyReLU PReLU RReLU ELU SELU CELU GELU SiLU Mish Sigmoid LogSigmoid Tanh Tanhshrink "
        "Softplus Softsign Softshrink Hardshrink Hardtanh Hardsigmoid Hardswish GLU Identity"
    )
    return {name: getattr(nn, name)() for name in names.split()} | {
        "tanh GELU": nn.GELU("tanh"),
        "Threshold": nn.Threshold(0.1, 2.0),
        "in place": nn.ReLU(inplace=True),
        "Softmax": nn.Softmax(1),
        "Softmin": nn.Softmin(-1),
        "LogSoftmax": nn.LogSoftmax(-1),
        "Dropout": nn.Dropout(),
        "Dropout1d": nn.Dropout1d(),
        "AlphaDropout": nn.AlphaDropout(),
        "FeatureAlphaDropout": nn.FeatureAlphaDropout(),
    }


def arithmetic():
    return {
        "powers": lambda x: x**2 + x**3 + x.abs() ** 1.5 + 2**x + x.square(),
        "roots": lambda x: (x * x + 1).sqrt() + (x * x + 1).rsqrt() + (x * x + 1).reciprocal(),
        "logarithms": lambda x: x.exp().log1p() + x.abs().log() + x.abs().log2() + x.expm1(),
        "waves": lambda x: x.sin() - x.cos() + x.erf() + x.sinh() + x.cosh(),
        "rounding": lambda x: x * (x.floor() + x.ceil() + x.round() + x.sign()) + x % 0.7,
        "clamp": lambda x: x.clamp(-0.5, 0.7) + x.clamp(min=0) + x.clip(max=0.2),
        "maximum": lambda x: torch.maximum(x, x.flip(1)) + torch.min(x, -x),
        "where": lambda x: torch.where((x > 0) & ~(x > 1), x, 0.3) + x.masked_fill(x < 0, 2.0),
        "detach": lambda x: x * x.detach(),
        "lerp": lambda x: torch.lerp(x, x.flip(2), 0.3) + torch.addcmul(x, x, x),
        "nan_to_num": lambda x: x.nan_to_num(),
    }


def reductions():
    return {
        "sum": lambda x: x.sum(1) + x.mean(1) + x.sum((1, 2))[:, None],
        "max": lambda x: x.max(1).values + x.min(1)[0] + x.amax(1) + x.argmax(1),
        "spread": lambda x: x.var(1) + x.std(1) + x.var(1, unbiased=False) + torch.std_mean(x, 1)[0],
        "norm": lambda x: x.norm(dim=1) + x.norm(p=1, dim=1) + x.logsumexp(1),
        "normalize": lambda x: f.normalize(x, dim=-1),
        "distances": lambda x: f.cosine_similarity(x, x.flip(1), -1) + f.pairwise_distance(x, x * x),
        "cumsum": lambda x: x.cumsum(1),
        "prod": lambda x: x.prod(1),
        "einsum": lambda x: torch.einsum("bij,bkj->bik", x, x),
        "matmul": lambda x: x @ x.mT + torch.bmm(x, x.transpose(1, 2)),
        "over the batch": lambda x: x - x.mean(0) / 2,
    }


def assign(x):
    y = x.clone()
    y[:, 0] = x[:, 1] * 2
    y[:, :, 1::2] += 1
    y[x > 1] = 0.5
    return y


def movements():
    return {
        "cat": lambda x: torch.cat([x, x[:, :2]], 1),
        "stack": lambda x: torch.stack(x.unbind(1)[::-1], -1),
        "split": lambda x: x.split([2, 4], 2)[1].sum(2) * x.chunk(2, -1)[0].sum(2),
        "slices": lambda x: x[:, -1, None, 1::2] + x[:, 1:3, :3] + x.narrow(2, 1, 3)[:, :2],
        "lists": lambda x: x[:, [2, 0, -1]][..., [1, 1]],
        "each row": lambda x: x[torch.arange(x.shape[0]), x[:, :, 0].argmax(1)],
        "gather": lambda x: x.gather(1, x.argmax(1, keepdim=True)),
        "index_select": lambda x: x.index_select(2, torch.tensor([3, 1])),
        "repeat": lambda x: x.repeat(1, 2, 1) + x.repeat_interleave(2, 1),
        "roll": lambda x: x.roll(1, 2) + x.tril() + x.triu(1),
        "diagonal": lambda x: x.diagonal(dim1=1, dim2=2),
        "unfold": lambda x: x.unfold(2, 3, 2),
        "movedim": lambda x: x.movedim(1, 2),
        "one_hot": lambda x: x * f.one_hot(x.argmax(2), 6),
        "assignment": assign,
        **{
            mode: lambda x, mode=mode: f.pad(x, (2, 1), mode)
            for mode in ("constant", "reflect", "replicate", "circular")
        },
    }


def tied():
    first, second = nn.Linear(6, 6), nn.Linear(6, 6)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), first)


def to_ids(x):
    return (x[:, 0].abs() * 3).long().clamp(max=4)


def sequence_layers():
    return {
        "Linear": nn.Linear(6, 5, bias=False),
        "tied": tied(),
        "weight_norm": nn.utils.parametrizations.weight_norm(nn.Linear(6, 2)),
        "Bilinear": Call(lambda x, layer: layer(x, x[..., :3]), nn.Bilinear(6, 3, 2)),
        "Conv1d": nn.Conv1d(4, 6, 2, padding="same", dilation=2, groups=2),
        "ConvTranspose1d": nn.ConvTranspose1d(4, 2, 3, stride=2),
        "MaxPool1d": nn.MaxPool1d(2),
        "AvgPool1d": nn.AvgPool1d(3, 2, 1),
        "AdaptiveAvgPool1d": nn.AdaptiveAvgPool1d(4),
        "AdaptiveMaxPool1d": nn.AdaptiveMaxPool1d(4),
        "Upsample": nn.Upsample(scale_factor=2, mode="linear"),
        "BatchNorm1d": nn.BatchNorm1d(4),
        "LayerNorm": nn.LayerNorm((4, 6)),
        "RMSNorm": nn.RMSNorm(6),
        "InstanceNorm1d": nn.InstanceNorm1d(4, affine=True),
        "Embedding": Call(lambda x, layer: layer(to_ids(x)), nn.Embedding(5, 3, padding_idx=1)),
        **{
            f"bag {mode}": Call(
                lambda x, bag: bag(to_ids(x)), nn.EmbeddingBag(5, 3, mode=mode, padding_idx=0)
            )
            for mode in ("sum", "mean", "max")
        },
    }


def image_layers():
    return {
        "Conv2d": nn.Conv2d(4, 6, (3, 2), stride=(2, 1), padding=1, dilation=(1, 2), groups=2),
        "depthwise": nn.Conv2d(4, 4, 3, padding=1, groups=4, padding_mode="reflect"),
        "pointwise": nn.Conv2d(4, 3, 1, stride=2),
        "patches": nn.Conv2d(4, 3, 3, stride=3),
        "ConvTranspose2d": nn.ConvTranspose2d(4, 6, 3, stride=2, padding=1, output_padding=1, groups=2),
        "cropped ConvTranspose2d": nn.ConvTranspose2d(4, 2, (2, 3), padding=2, dilation=(1, 2)),
        "MaxPool2d": nn.MaxPool2d(3, 2, 1, ceil_mode=True),
        "AvgPool2d": nn.AvgPool2d(3, 2, 1, ceil_mode=True),
        "unpadded AvgPool2d": nn.AvgPool2d(3, 2, 1, count_include_pad=False),
        "AdaptiveAvgPool2d": nn.AdaptiveAvgPool2d((4, 3)),
        "AdaptiveMaxPool2d": nn.AdaptiveMaxPool2d((3, 4)),
        "global pools": lambda x: f.adaptive_avg_pool2d(x, 1) + f.adaptive_max_pool2d(x, 1),
        "oversized pools": lambda x: (
            f.avg_pool2d(x, 40, ceil_mode=True) + f.max_pool2d(x, 40, ceil_mode=True)
        ),
        "BatchNorm2d": nn.BatchNorm2d(4),
        "batch statistics": nn.BatchNorm2d(4, track_running_stats=False),
        "GroupNorm": nn.GroupNorm(2, 4),
        "InstanceNorm2d": nn.InstanceNorm2d(4),
        "Dropout2d": nn.Dropout2d(),
        "PixelShuffle": nn.PixelShuffle(2),
        "Unfold": nn.Unfold(2, stride=2),
        "ZeroPad2d": nn.ZeroPad2d((1, -1, 0, 2)),
        **{mode: nn.Upsample((9, 5), mode=mode) for mode in ("nearest", "bilinear", "bicubic", "area")},
    }


def attention_layers():
    def attend(x, layer):
        return layer(x, x, x, key_padding_mask=(torch.arange(4) > 2).expand(x.shape[0], 4))[0]

    def encode(x, encoder):
        return encoder(x, mask=nn.Transformer.generate_square_subsequent_mask(4))

    layer = nn.TransformerEncoderLayer(6, 2, 8, batch_first=True)
    return {
        "MultiheadAttention": Call(attend, nn.MultiheadAttention(6, 2, dropout=0.1, batch_first=True)),
        "TransformerEncoder": Call(encode, nn.TransformerEncoder(layer, 1)),
    }


def recurrent_layers():
    def states(x, layer):
        outputs, last = layer(x)
        return torch.cat([outputs.flatten(1), last[-1].movedim(-2, 0).flatten(1)], 1)

    return {
        "LSTM": Call(states, nn.LSTM(6, 3, 2, batch_first=True, bidirectional=True, dropout=0.1)),
        "projected LSTM": Call(states, nn.LSTM(6, 3, batch_first=True, proj_size=2, bias=False)),
        "GRU": Call(states, nn.GRU(6, 3, batch_first=True)),
        "RNN": Call(lambda x, layer: layer(x.transpose(0, 1))[0].transpose(0, 1), nn.RNN(6, 3)),
        "ReLU RNN": Call(states, nn.RNN(6, 3, batch_first=True, nonlinearity="relu")),
        "LSTMCell": Call(lambda x, cell: cell(x[:, 1], cell(x[:, 0]))[0], nn.LSTMCell(6, 3)),
        "GRUCell": Call(lambda x, cell: cell(x[:, 1], cell(x[:, 0])), nn.GRUCell(6, 3)),
    }


TABLES = activations, arithmetic, reductions, movements, sequence_layers, attention_layers, recurrent_layers


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("table", [*TABLES, image_layers])
def test_layers_and_functions_match_torch(table):
    torch.manual_seed(0)
    assert_cases_match(table(), (4, 6, 7) if table is image_layers else (4, 6))
