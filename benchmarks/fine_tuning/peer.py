"""A finished task again in plain PyTorch, in float32: the same first weights, batches and settings."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import pouw_ray as pouw
from benchmarks.fine_tuning.workloads import Workload
from chain.task.spec.data import DataSplit, TrainingData, cut_fragments
from chain.work import Rows, TrainingConfig, measure_lengths
from pouw_ray.pretrained.auto_model import open_published
from pouw_ray.pretrained.hub import find_model
from pouw_ray.pretrained.inputs import prepare_queries
from pouw_ray.pretrained.provenance import GROUPS
from pouw_ray.pretrained.trainable import Trainable
from pouw_ray.pretrained.tuned import read_tuned_model
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history


def _split(rows: Rows, size: int) -> list[Rows]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _run(trainable: Trainable, rows: Rows) -> tuple[torch.Tensor, torch.Tensor]:
    """Logits [count, choices], and what each of them should choose."""
    features = (
        rows.features[..., : measure_lengths(rows.features).max()] if trainable.has_tokens else rows.features
    )
    inputs = torch.tensor(features)
    logits = trainable.wrapper(inputs)
    if not trainable.is_language_model:
        return logits, torch.tensor(rows.targets).long()
    targets = torch.where(inputs[:, 2] != 0, inputs[:, 0], -100).roll(-1, 1)
    targets[:, -1] = -100
    return logits.flatten(0, 1), targets.flatten().long()


def _make_optimizer(trainable: Trainable, config: TrainingConfig) -> torch.optim.Optimizer:
    rate, decay, groups = config.optimizer.learning_rate, config.optimizer.weight_decay, []
    for name, parameter in trainable.wrapper.model.named_parameters():
        if parameter.requires_grad:
            group = config.graph_model.groups[GROUPS.index((name in trainable.head, parameter.ndim > 1))]
            groups.append(
                {"params": [parameter], "lr": rate * group.rate_factor, "weight_decay": decay * group.decays}
            )
    return torch.optim.AdamW(groups, fused=True)


def _fit(trainable: Trainable, config: TrainingConfig, batches: list[Rows], epochs: int) -> None:
    optimizer, random = _make_optimizer(trainable, config), np.random.default_rng(0)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: config.schedule.multiplier(0, epochs, (step + 0.5) / len(batches))
    )
    for layer in trainable.wrapper.modules():
        layer.training = not isinstance(layer, nn.BatchNorm2d)
    for _ in range(epochs):
        for place in random.permutation(len(batches)):
            optimizer.zero_grad()
            functional.cross_entropy(*_run(trainable, batches[place])).backward()
            nn.utils.clip_grad_norm_(trainable.wrapper.parameters(), config.graph_model.max_gradient_norm)
            optimizer.step()
            schedule.step()


@torch.no_grad()
def _score(trainable: Trainable, rows: Rows, step_rows: int) -> dict[str, float]:
    trainable.wrapper.eval()
    loss = hits = count = 0.0
    for batch in _split(rows, step_rows):
        logits, targets = _run(trainable, batch)
        loss += float(functional.cross_entropy(logits, targets, reduction="sum"))
        hits, count = hits + int((logits.argmax(1) == targets).sum()), count + int((targets >= 0).sum())
    return {"loss": loss / count, "accuracy": hits / count}


def run_peer(workload: Workload, result: Path) -> dict[str, Any]:
    started = time.perf_counter()
    torch.manual_seed(0)
    history = decode_history((result / HISTORY_FILE_NAME).read_bytes())[1]
    definition, provenance = (
        history.assignment.definition,
        read_tuned_model(result / "model.safetensors").provenance,
    )
    published, step_rows = find_model(workload.model), definition.config.graph_model.step_rows
    trainable = open_published(published, pouw.Dataset.read(workload.data), None, provenance.seed)
    if adapters := provenance.adapters:
        trainable.add_adapters(adapters.rank, adapters.alpha, None, provenance.seed)
    fragments = cut_fragments(trainable.rows, history.shuffle_seed)[1]
    split = DataSplit(definition, history.assignment.seed)
    data = TrainingData(definition, split, [fragments[index] for index in split.training])
    batches = [step for batch in data.delivered_run_batches for step in _split(batch, step_rows)]
    training = time.perf_counter()
    _fit(trainable, definition.config, batches, definition.stop.epochs)
    found: dict[str, Any] = {"train_seconds": time.perf_counter() - training}
    test = split.open_fragments(split.test, [fragments[index] for index in split.test])
    found |= {"test_metrics": _score(trainable, test, step_rows), "seconds": time.perf_counter() - started}
    if workload.unseen:
        queries = prepare_queries(provenance.preprocessing, published.folder, workload.unseen)
        found["unseen_accuracy"] = _score(trainable, Rows(queries.features, queries.targets), step_rows)[
            "accuracy"
        ]
    return found
