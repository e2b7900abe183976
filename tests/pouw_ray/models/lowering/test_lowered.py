"""What `lower` promises beside the arithmetic: its errors, its weights, and graphs that are cheap to run."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as f

from chain.codec import encode
from chain.work import MAX_GRAPH_BYTES, check_graph
from chain.work.graph.format import MAX_NODES, MAX_WEIGHTS
from pouw_ray.errors import InputError
from pouw_ray.models.lowering import fit_batch_norms, lower
from pouw_ray.models.lowering.builder import PendingWeight
from tests.pouw_ray.models.lowering import families
from tests.pouw_ray.models.lowering.comparing import Call, assert_matches_torch, kinds, open_executor

ROWS = np.random.default_rng(0).normal(size=(5, 4)).astype(np.float32)


def after_linear(function, *parts):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4), Call(function, *parts))


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda x: x.sort().values, r"calls sort in 1 \(Call\)"),
        (lambda x: x * x[x > 0].sum(), r"calls index in 1 \(Call\).* depends on the data"),
        (lambda x: x if x.sum() > 0 else -x, r"branches on a tensor's values in 1 \(Call\)"),
        (lambda x: x + torch.randn_like(x), r"calls randn_like in 1 \(Call\)"),
        (lambda x: f.dropout(x, 1.0), "at a rate above"),
        (lambda x: x @ torch.ones(3, 3), r"cannot record the model, in 1 \(Call\)"),
        (lambda x: x.reshape(2, 4), "only for one number of rows"),
        (lambda x: (x, x), "must return one tensor"),
        (lambda x: x.sum(), "the output must be"),
        (lambda x: x.detach(), "depends on no trained weight"),
    ],
)
def test_what_cannot_be_lowered_is_explained_in_one_line(function, complaint, capfd):
    with pytest.raises(InputError, match=complaint) as error:
        lower(after_linear(function), ROWS, max_rows=8)
    assert "\n" not in str(error.value)
    assert capfd.readouterr() == ("", "")


def test_weights_keep_their_names_groups_and_ties_and_the_module_is_untouched():
    module = nn.Sequential(
        nn.Linear(4, 4), nn.BatchNorm1d(4, affine=False), nn.Linear(4, 4, bias=False)
    ).eval()
    module[2].weight = module[0].weight
    module[0].bias.requires_grad = False
    lowered = lower(module, ROWS, max_rows=8, group_of=lambda name: 3)
    groups = {names: weight.group for names, weight in zip(lowered.names, lowered.graph.weights, strict=True)}
    assert groups == {
        ("0.weight", "2.weight"): 3,
        ("0.bias",): None,
        ("1.running_mean",): None,
        ("1.running_var",): None,
    }
    for names, weight in zip(lowered.names, lowered.graph.weights, strict=True):
        assert lowered.weights[weight.hash] == module.state_dict()[names[0]].numpy().tobytes()
    assert not any(each.training for each in module.modules())
    assert lower(module, ROWS[:1], max_rows=8, group_of=lambda name: 3) == lowered


@pytest.mark.parametrize("layer", [nn.Dropout(0.3), nn.Dropout1d(0.3), nn.AlphaDropout(0.3)])
def test_dropout_gives_the_values_that_torch_does_as_often(layer):
    module = after_linear(lambda x, layer: layer((x * 0 + 1)[:, :, None].expand(-1, 4, 2)), layer)
    features = np.zeros((1000, 4), np.float32)
    ours, _ = open_executor(lower(module, features, max_rows=1000)).forward(features, b"key")
    theirs = module(torch.from_numpy(features)).detach().numpy()
    assert np.unique(ours) == pytest.approx(np.unique(theirs), rel=1e-3)
    assert ours.mean() == pytest.approx(theirs.mean(), abs=0.05)


def test_a_layer_with_other_noise_runs_as_in_inference_and_the_rest_still_drop_out():
    class Jitter(nn.Module):
        def forward(self, x):
            return x + torch.randn_like(x) if self.training else x

    module = nn.Sequential(nn.Linear(4, 4), Jitter(), nn.Dropout())
    assert kinds(lower(module, ROWS, max_rows=8)) == ["linear", "dropout"]


def test_a_sequence_may_vary_in_length():
    def pool(ids, table, convolution, bag):
        x = convolution(table(ids).mT).relu()
        return x.amax(2) + x.mean(2) + x[:, :, -1] + bag(ids)

    module = Call(pool, nn.Embedding(9, 4), nn.Conv1d(4, 3, 3), nn.EmbeddingBag(9, 3))
    batches = [np.random.default_rng(0).integers(0, 9, size, np.int32) for size in ((2, 6), (3, 12), (1, 4))]
    assert_matches_torch(module, lower(module, batches[0], max_rows=4, max_length=12), batches)


def test_sizes_may_be_shifted_and_clamped():
    def pool(ids, table):
        x, length = table(ids), ids.shape[1]
        shifted = f.pad(x[:, 1:], (0, 0, 0, 1))
        return (torch.eye(length) @ (x * shifted)).sum(1) / torch.sym_min(length, 100)

    module = Call(pool, nn.Embedding(9, 4))
    batches = [np.random.default_rng(0).integers(0, 9, size, np.int32) for size in ((2, 6), (1, 3))]
    assert_matches_torch(module, lower(module, batches[0], max_rows=4, max_length=12), batches)


def test_a_new_batch_norm_learns_from_unscaled_features():
    torch.manual_seed(0)
    signal = np.random.default_rng(0).normal(size=(128, 4)).astype(np.float32)
    features, labels = signal * np.float32([300, 0.01, 1, 0]) + 50, signal[:, 0] * signal[:, 1] > 0
    module = nn.Sequential(
        nn.BatchNorm1d(4), nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 1)
    )
    fit_batch_norms(module, features)
    executor = open_executor(lower(module, features, max_rows=128))
    for _ in range(100):
        logits, tape = executor.forward(features, b"key")
        executor.backward(tape, (1 / (1 + np.exp(-logits)) - labels[:, None]) / len(labels))
        executor.weights -= 0.5 * executor.gradient
    assert np.mean((executor.forward(features, None)[0][:, 0] > 0) == labels) > 0.9

    fitted = module[0].running_mean.clone()
    fit_batch_norms(module, features + 1)
    assert torch.equal(module[0].running_mean, fitted)


class Lora(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base = base
        self.down, self.up = nn.Linear(base.in_features, 2, False), nn.Linear(2, base.out_features, False)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x)) * 2.0


def spelled_gelu(x):
    return 0.5 * x * (1.0 + torch.tanh((2 / torch.pi) ** 0.5 * (x + 0.044715 * torch.pow(x, 3.0))))


def spelled_rms_norm(x, layer):
    return layer.bias * (x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-6))


def spelled_attention(x):
    x = x.view(-1, 2, 2)
    return f.dropout((x @ x.mT / 1.5 + torch.tensor([0.0, -1.0])).softmax(-1), 0.1) @ x


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([spelled_gelu], ["gelu_tanh"]),
        ([lambda x: x * x.sigmoid()], ["silu"]),
        ([spelled_rms_norm, nn.Linear(4, 4)], ["rms_norm"]),
        ([spelled_attention], ["reshape", "attention"]),
        ([lambda x, norm: norm(x), nn.BatchNorm1d(4)], ["batch_norm"]),
        (
            [lambda x, lora: lora(x), Lora(nn.Linear(4, 4))],
            ["linear", "linear", "constant", "multiply", "linear", "add"],
        ),
    ],
)
def test_a_formula_that_is_spelled_out_becomes_few_nodes(parts, expected):
    assert kinds(lower(after_linear(*parts), ROWS, max_rows=8))[1:] == expected


def test_formulas_that_only_look_like_those_keep_their_meaning():
    def lookalikes(x):
        gelu = 0.5 * x * (1.0 + torch.tanh(0.5 * (x + 0.044715 * x**3)))
        norms = x * torch.rsqrt(x.pow(2).mean(0, keepdim=True) + 0.1) + x * torch.rsqrt(
            x.pow(2).sum(1, True) + 0.1
        )
        y = x.view(-1, 2, 2)
        return gelu + norms + ((y @ y.mT * -1.0).softmax(-1) @ y + (y @ y).softmax(1) @ y).flatten(1)

    module = after_linear(lookalikes)
    assert_matches_torch(module, lower(module, ROWS, max_rows=8), [ROWS])


@pytest.mark.slow
def test_a_deep_llama_of_a_billion_weights_fits_with_lora_on_every_layer(monkeypatch):
    sizes = {"hidden_size": 1536, "intermediate_size": 6144, "num_attention_heads": 24, "head_dim": 64}
    config = families.transformers.LlamaConfig(
        **sizes, num_hidden_layers=30, num_key_value_heads=8, use_cache=False
    )
    with torch.device("meta"):
        model = families.transformers.LlamaForCausalLM(config)
    # Each weight is one zero, seen many times, and has no bytes to hash.
    zeros = {name: torch.zeros(1).expand(each.shape) for name, each in model.state_dict().items()}
    model.load_state_dict(zeros, assign=True)
    model.model.rotary_emb = type(model.model.rotary_emb)(config)
    monkeypatch.setattr(PendingWeight, "to_bytes", lambda _: b"")
    for name, layer in list(model.requires_grad_(False).named_modules()):
        if isinstance(layer, nn.Linear):
            model.set_submodule(name, Lora(layer))
    graph = lower(families.TextModel(model), families.make_texts(2, 8), max_rows=4, max_length=512).graph
    assert check_graph(graph).frozen_count > 10**9
    assert len(graph.nodes) < MAX_NODES / 2 and len(graph.weights) < MAX_WEIGHTS / 2
    assert len(encode(graph)) < MAX_GRAPH_BYTES / 2
