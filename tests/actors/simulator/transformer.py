"""A small transformer's task for the simulator: which of three keywords does a sentence hold?"""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from msgspec import structs
from torch import nn
from torch.nn import functional

from actors.simulator.setting import define_task
from chain.codec import encode
from chain.crypto.hashes import hash_of
from chain.task.spec.data import cut_fragments
from chain.work import GRAPH_ARITHMETIC, AdamW, GraphModel, Rows, WarmupLinear, WeightGroup
from pouw_ray.models.lowering import lower

WORDS, CLASSES, LENGTH, WIDTH, HEADS = 24, 3, 8, 16, 2
STEP_ROWS = 8


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(WORDS, WIDTH).requires_grad_(False)
        self.project, self.expand = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.norm, self.head = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, CLASSES)

    def forward(self, tokens):
        x, is_word = self.words(tokens[:, 0]), tokens[:, 1] != 0
        heads = [it.unflatten(-1, (HEADS, -1)).transpose(1, 2) for it in self.project(x).chunk(3, -1)]
        seen = functional.scaled_dot_product_attention(*heads, is_word[:, None, None], dropout_p=0.1)
        x = self.norm(x + seen.transpose(1, 2).flatten(2))
        return self.head(functional.gelu(self.expand(x[:, 0])))


def make_rows(count):
    """Word 0 opens each sentence, words 1 to 3 are the keywords, and the others mean nothing."""
    random = np.random.default_rng(0)
    lengths, labels = random.integers(2, LENGTH + 1, count), random.integers(0, CLASSES, count)
    ids = random.integers(1 + CLASSES, WORDS, (count, LENGTH))
    ids[:, 0], ids[np.arange(count), random.integers(1, lengths)] = 0, 1 + labels
    mask = np.arange(LENGTH) < lengths[:, None]
    return Rows(np.stack([ids * mask, mask], axis=1).astype(np.int32), labels.astype(np.int32))


@cache
def _prepare():
    rows = make_rows(900)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        lowered = lower(Transformer(), rows.features[:2], max_rows=64, max_length=LENGTH)
    model = GraphModel(encode(lowered.graph), (WeightGroup(),), STEP_ROWS, max_gradient_norm=1.0)
    config = structs.replace(
        define_task().config,
        input_shape=(2, LENGTH),
        classes=CLASSES,
        layers=(model,),
        optimizer=AdamW(0.005),
        schedule=WarmupLinear(warmup=0.0),
        tau=1.5,
        arithmetic=GRAPH_ARITHMETIC,
    )
    return config, lowered.weights, *cut_fragments(rows, hash_of("shuffle"))


def with_transformer(setting):
    """The same network, cheaters and number of iterations, of two steps each."""
    config, weights, data, fragments = _prepare()
    definition = structs.replace(setting.definition, config=config, data=data, batch_size=2 * STEP_ROWS)
    return replace(setting, definition=definition, fragments=fragments, weights=weights)
