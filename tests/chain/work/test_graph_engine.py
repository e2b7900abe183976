"""Training a graph, against PyTorch and torch.optim on the module that it was lowered from."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from msgspec.structs import replace
from torch import nn

from chain.codec import encode
from chain.errors import Invalid, Reason
from chain.work import (
    GRAPH_ARITHMETIC,
    AdamW,
    Backend,
    GraphModel,
    IterationPosition,
    Rows,
    Sgd,
    WarmupLinear,
    WeightGroup,
    check_rows,
    evaluate,
    fit_scaling,
    make_base_model,
    open_engine,
    predict,
)
from chain.work.numerics.divergence import DIVERGENCE_CODES
from pouw_ray.models.lowering import lower
from tests.chain.work.examples import REGRESSION, SEED, START, make_config, tally_of
from tests.chain.work.graph.unrounded import UnroundedBackend

VOCABULARY, WIDTH, LENGTH, STEP_ROWS = 11, 8, 6, 4
GROUPS = WeightGroup(1.0, decays=True), WeightGroup(3.0, decays=False)


class Perceptron(nn.Module):
    """Its first layer is frozen."""

    def __init__(self):
        super().__init__()
        self.frozen, self.hidden, self.head = nn.Linear(5, 7), nn.Linear(7, 6), nn.Linear(6, 1)
        self.frozen.requires_grad_(False)

    def forward(self, x):
        return self.head(self.hidden(self.frozen(x)).tanh())


class LanguageModel(nn.Module):
    """One head of causal attention. The output layer is tied to the embedding."""

    def __init__(self):
        super().__init__()
        self.embedding, self.mix = nn.Embedding(VOCABULARY, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.head = nn.Linear(WIDTH, VOCABULARY)
        self.head.weight = self.embedding.weight

    def forward(self, tokens):
        x = self.embedding(tokens[:, 0])
        keys = self.mix(x)[:, None]
        return self.head(
            nn.functional.scaled_dot_product_attention(x[:, None], keys, keys, is_causal=True)[:, 0]
        )


def group_of(name):
    return int(name.endswith("bias"))


class Example:
    """A module, its graph, a config that trains the graph, and some rows."""

    def __init__(self, module, rows, max_length, **task):
        self.module, self.rows = module, rows
        self.lowered = lower(module, rows.features, max_rows=8, max_length=max_length, group_of=group_of)
        self.read = self.lowered.weights.__getitem__
        model = GraphModel(encode(self.lowered.graph), GROUPS, STEP_ROWS)
        shape, optimizer = rows.features.shape[1:], AdamW(0.01, weight_decay=0.5)
        self.config = make_config(
            model, input_shape=shape, optimizer=optimizer, tau=2.0, arithmetic=GRAPH_ARITHMETIC, **task
        )
        self.scaling = fit_scaling(self.config, rows)
        self.base_model = make_base_model(self.config, self.scaling, self.read)

    def open(self, backend=None, max_gradient_norm=None, **changes):
        model = replace(self.config.graph_model, max_gradient_norm=max_gradient_norm)
        config = replace(self.config, layers=(model,), **changes)
        return open_engine(config, self.scaling, SEED, backend or Backend(), self.read)

    def predict(self, features):
        return predict(self.base_model, features, Backend(), self.read)

    def torch_loss(self, module, rows):
        features = torch.tensor(rows.features)
        if self.config.loss != "next_token":
            errors = module(features)[:, 0] - torch.tensor(rows.targets)
            return (errors / self.scaling.target_scale).square().mean()
        is_marked = features[:, 2, 1:] == 1
        return nn.functional.cross_entropy(
            module(features)[:, :-1][is_marked], features[:, 0, 1:][is_marked].long()
        )

    def flatten(self, find_values):
        """Something for each trained weight, by its name, laid out as the engine's flat vector."""
        names = [self.lowered.names[place][0] for place in self.lowered.graph.trained_spans()]
        return torch.cat([find_values(name).detach().ravel() for name in names]).numpy()


@cache
def make_example(kind):
    random = np.random.default_rng(0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = kind()
    if kind is Perceptron:
        features = random.standard_normal((30, 5), np.float32)
        return Example(module, Rows(features, 3 * features[:, 0] + 1), None, **REGRESSION)
    is_used = np.arange(LENGTH) < random.integers(3, LENGTH + 1, (30, 1))
    ids, is_marked = random.integers(1, VOCABULARY, is_used.shape), np.arange(LENGTH) >= 2
    tokens = np.stack([ids * is_used, is_used, is_used & is_marked], axis=1).astype(np.int32)
    return Example(module, Rows(tokens, np.zeros(30, np.float32)), LENGTH, classes=0, loss="next_token")


@pytest.fixture(params=[Perceptron, LanguageModel])
def example(request):
    return make_example(request.param)


def train_in_torch(example, batches, optimizer, max_gradient_norm):
    """Warm up over the first third, taking a step's rate at its middle. Also gives the batches' losses."""
    module, kind = copy.deepcopy(example.module), type(optimizer)
    groups = [
        {
            "params": [each for name, each in module.named_parameters() if group_of(name) == number],
            "lr": optimizer.learning_rate * group.rate_factor,
            "weight_decay": optimizer.weight_decay * group.decays,
        }
        for number, group in enumerate(GROUPS)
    ]
    theirs = (
        torch.optim.AdamW(groups) if kind is AdamW else torch.optim.SGD(groups, momentum=optimizer.momentum)
    )
    steps = [[batch[at : at + STEP_ROWS] for at in range(0, len(batch), STEP_ROWS)] for batch in batches]
    count, losses = sum(map(len, steps)), np.zeros(len(batches))
    schedule = torch.optim.lr_scheduler.LambdaLR(
        theirs, lambda step: np.interp((step + 0.5) / count, [0, 1 / 3, 1], [0, 1, 0])
    )
    for index, batch in enumerate(batches):
        for rows in steps[index]:
            theirs.zero_grad()
            (loss := example.torch_loss(module, rows)).backward()
            nn.utils.clip_grad_norm_(module.parameters(), max_gradient_norm or np.inf)
            theirs.step()
            schedule.step()
            losses[index] += loss.item() * len(rows) / len(batch)
    return module, losses


@pytest.mark.parametrize("max_gradient_norm", [None, 0.7])
@pytest.mark.parametrize("optimizer", [AdamW(0.01, weight_decay=0.5), Sgd(0.05, 0.9, 0.5)], ids=repr)
def test_training_follows_torch_optim(example, optimizer, max_gradient_norm):
    """Two epochs of three iterations, each of three steps, of which the last is short."""
    changes = {"optimizer": optimizer, "schedule": WarmupLinear(1 / 3)}
    engine = example.open(UnroundedBackend(), max_gradient_norm, **changes)
    state, batches = engine.initial_state(), [example.rows[at : at + 10] for at in (0, 10, 20)] * 2
    outcomes = [
        engine.iterate(state, batch, (), IterationPosition(0, index, index // 3, 2, index % 3, 3))
        for index, batch in enumerate(batches)
    ]
    module, losses = train_in_torch(example, batches, optimizer, max_gradient_norm)
    assert [outcome.loss for outcome in outcomes] == pytest.approx(losses, rel=1e-4)

    tally = tally_of(engine.config, outcomes)
    factors = example.flatten(
        lambda name: torch.full_like(module.get_parameter(name), GROUPS[group_of(name)].rate_factor)
    )
    ours = engine.build_model(tally, []).flat_weights() - optimizer.learning_rate * factors * state.residual
    theirs = example.flatten(module.get_parameter)
    assert tally.any()
    assert abs(ours - theirs).max() < 1e-4 * abs(theirs - example.base_model.flat_weights()).max()


@pytest.mark.parametrize(
    ("kind", "count"),
    [(Perceptron, 7 * 6 + 6 + 6 + 1), (LanguageModel, VOCABULARY * (WIDTH + 1) + WIDTH * (WIDTH + 1))],
)
def test_a_state_holds_no_frozen_weight_and_a_tied_one_once(kind, count):
    engine = make_example(kind).open()
    stored = engine.dump_state(engine.initial_state())
    assert (len(stored.tally), len(stored.residual), len(stored.optimizer)) == (
        count,
        4 * count,
        8 + 8 * count,
    )
    assert len(make_example(kind).base_model.flat_weights()) == count


def test_the_loss_is_torchs_on_the_marked_tokens_or_the_standardised_target(example):
    loss = evaluate(example.base_model, example.rows, UnroundedBackend(), example.read)["loss"]
    assert loss == pytest.approx(example.torch_loss(example.module, example.rows).item(), rel=1e-5)


def test_a_step_with_no_marked_token_trains_nothing():
    example = make_example(LanguageModel)
    features = example.rows.features * np.array([1, 1, 0], np.int32)[:, None]
    engine = example.open(optimizer=AdamW(weight_decay=0.0))
    state = engine.initial_state()
    outcome = engine.iterate(state, Rows(features, example.rows.targets), (), START)
    assert (outcome.loss, outcome.divergence, state.residual.any()) == (0.0, "", False)


def test_validation_scores_the_model_that_the_tally_gives(example):
    engine = example.open()
    state = engine.initial_state()
    outcomes = [engine.iterate(state, example.rows, (), START) for _ in range(2)]
    model = engine.build_model(tally_of(engine.config, outcomes), [])
    metrics = engine.validate(state, [example.rows[:11], example.rows[11:]])
    assert metrics == evaluate(model, example.rows, Backend(), example.read)
    assert metrics["loss"] < evaluate(example.base_model, example.rows, Backend(), example.read)["loss"]


def test_a_prediction_does_not_depend_on_the_rows_beside_it(example):
    features = example.rows.features
    alone = np.concatenate([example.predict(features[at : at + 1]) for at in range(len(features))])
    assert (example.predict(features) == alone).all()
    assert example.predict(features[:0]).shape == alone[:0].shape


@pytest.mark.parametrize("wild", [np.nan, np.inf, 3e38])
def test_a_wild_row_spoils_no_other(wild):
    example = make_example(Perceptron)
    features = example.rows.features.copy()
    features[2] = wild
    found, expected = example.predict(features), example.predict(example.rows.features)
    assert np.isfinite(found).all()
    assert (np.delete(found, 2) == np.delete(expected, 2)).all()


def test_the_next_token_is_torchs_whatever_the_padding_holds():
    example = make_example(LanguageModel)
    features, lengths = example.rows.features.copy(), example.rows.features[:, 1].sum(axis=1)
    features[:, 0][features[:, 1] == 0] = 7
    found = example.predict(features)
    assert (found == example.predict(example.rows.features)).all()
    logits = example.module(torch.tensor(features))[np.arange(len(features)), lengths - 1]
    np.testing.assert_allclose(found, logits.softmax(-1).detach(), atol=0.01)


def test_a_stored_state_and_a_repeat_give_the_same_hashes(example):
    engine, other, rows = example.open(), example.open(), example.rows[:10]
    state, repeated = engine.initial_state(), other.initial_state()
    first = engine.iterate(state, rows, (), START)
    other.repeat(repeated, rows, (), START)
    assert first.message_map
    assert other.hash_state(repeated) == first.end
    loaded = other.load_state(engine.dump_state(state))
    arguments = example.rows[10:], [first.message_map], IterationPosition(0, 1, 0, 1)
    second = engine.iterate(state, *arguments)
    assert other.iterate(loaded, *arguments) == second == other.iterate(repeated, *arguments)


@pytest.mark.parametrize("optimizer", [AdamW(1e3), AdamW(1e12), Sgd(1e12, 0.9, 1000.0)], ids=repr)
def test_a_diverging_rate_gives_a_code_and_a_model_that_can_be_scored(example, optimizer):
    engine = example.open(optimizer=optimizer)
    state = engine.initial_state()
    outcome = engine.iterate(state, example.rows, (), START)
    assert outcome.divergence in DIVERGENCE_CODES
    assert (outcome.message_map, outcome.end) == (b"", engine.hash_state(engine.initial_state()))
    ruined = engine.build_model(np.arange(engine.config.parameter_count, dtype=np.int32) << 20, [])
    assert np.isfinite([*evaluate(ruined, example.rows, Backend(), example.read).values()]).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"optimizer": AdamW()}, "need the arithmetic of graphs"),
        ({"schedule": WarmupLinear()}, "need the arithmetic of graphs"),
        ({"loss": "next_token"}, "next_token does not suit"),
        ({"loss": "next_token", "classes": 0}, "next_token does not suit"),
    ],
)
def test_the_first_arithmetic_refuses_newer_settings(changes, words):
    with pytest.raises(Invalid, match=words) as caught:
        make_config(**changes).check()
    assert caught.value.reason is Reason.BAD_TRAINING_CONFIG


def test_the_first_arithmetic_refuses_a_graph_and_int32_data():
    with pytest.raises(Invalid, match="need the arithmetic of graphs"):
        replace(make_example(Perceptron).config, arithmetic=1, optimizer=Sgd()).check()
    with pytest.raises(Invalid, match="not int32 rows"):
        check_rows(make_config(), Rows(np.zeros((1, 12), np.int32), np.zeros(1, np.int32)))
