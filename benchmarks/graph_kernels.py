"""One pass forward and back through a pretrained model's graph, beside float32 PyTorch, on one thread.

    python -m benchmarks.graph_kernels [CASE ...]

Both sides run the same module on the same random rows, with dropout and cross entropy but no optimiser.
The graph runs twice: with every product narrow, and with every product wide. Times are medians of CPU time,
in milliseconds. It needs the extra `transformers`, and downloads the models.
"""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
import transformers
from torch import nn
from torch.nn import functional

from actors.runtime.tuning import tune_process
from benchmarks.harness import save
from chain.work.backends import Backend, find_first_passing
from chain.work.backends.self_test import CHECKS
from chain.work.graph.executor import GraphExecutor
from chain.work.numerics.arrays import Array
from pouw_ray.models.lowering import lower

_RANK, _REPEATS = 8, 3


@dataclass(frozen=True)
class Case:
    model: str
    kind: str
    # Of a batch: [rows, tokens], or [rows, channels, height, width].
    shape: tuple[int, ...]
    # The layers that get an adapter. With none, all but the embeddings and batch norms is trained.
    adapted: tuple[str, ...] = ()


_MINILM = "sentence-transformers/all-MiniLM-L6-v2"
CASES = {
    "minilm-lora": Case(_MINILM, "SequenceClassification", (32, 14), ("query", "value")),
    "minilm": Case(_MINILM, "SequenceClassification", (32, 14)),
    "distilgpt2-lora": Case("distilbert/distilgpt2", "CausalLM", (4, 128), ("c_attn",)),
    "vit-lora": Case(
        "google/vit-base-patch16-224", "ImageClassification", (2, 3, 224, 224), ("q_proj", "v_proj")
    ),
    "resnet": Case("microsoft/resnet-50", "ImageClassification", (4, 3, 224, 224)),
}


class Adapted(nn.Module):
    """A frozen layer with a low-rank adapter beside it."""

    def __init__(self, base: Any) -> None:
        super().__init__()
        # GPT-2 stores its matrices the other way round.
        inputs, outputs = base.weight.shape[:: -1 if isinstance(base, nn.Linear) else 1]
        self.base, self.down, self.up = (
            base,
            nn.Linear(inputs, _RANK, False),
            nn.Linear(_RANK, outputs, False),
        )

    def forward(self, x: torch.Tensor) -> Any:
        return self.base(x) + self.up(self.down(x))


class Logits(nn.Module):
    """The case's model, from one tensor to its logits."""

    def __init__(self, case: Case) -> None:
        super().__init__()
        self.model = getattr(transformers, f"AutoModelFor{case.kind}").from_pretrained(case.model).train()
        self.model.config.use_cache = False
        self.model.requires_grad_(not case.adapted)
        for name, layer in list(self.model.named_modules()):
            if name.endswith(case.adapted):
                self.model.set_submodule(name, Adapted(layer))
            elif isinstance(layer, nn.Embedding | nn.BatchNorm2d):
                layer.requires_grad_(False).eval()

    def forward(self, x: torch.Tensor) -> Any:
        return self.model(x).logits


def _torch_pass(module: nn.Module, features: Array) -> None:
    module.zero_grad()
    logits = module(torch.from_numpy(features)).flatten(0, -2)
    torch.autograd.backward(functional.cross_entropy(logits, torch.zeros(len(logits), dtype=torch.int64)))


def _graph_pass(executor: GraphExecutor, features: Array) -> None:
    output, tape = executor.forward(features, b"dropout")
    logits = output.reshape(-1, output.shape[-1])
    gradient = executor.backend.cross_entropy_rows(logits, np.zeros(len(logits), np.int64))[1]
    executor.backward(tape, gradient.reshape(output.shape))


class TimedBackend:
    """Adds up the CPU time of each of a back end's methods."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.microseconds = backend, Counter[str]()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.process_time_ns()
            result = getattr(self.backend, name)(*arguments, **options)
            self.microseconds[name] += (time.process_time_ns() - start) // 1000
            return result

        return call


def _profile(executor: Any, features: Array) -> dict[str, float]:
    """Where one pass spends its time. What is not the back end's is the executor's own."""
    executor.backend = timed = TimedBackend(executor.backend)
    total = _time(partial(_graph_pass, executor, features))
    parts = {name: round(spent / 1000, 1) for name, spent in timed.microseconds.most_common(8)}
    return {**parts, "outside the back end": round(total - timed.microseconds.total() / 1000, 1)}


def _time(run: Callable[[], None]) -> float:
    start = time.process_time()
    run()
    return 1000 * (time.process_time() - start)


def measure(case: Case, backend: Backend) -> dict[str, Any]:
    """The three take turns, so that a busy machine slows them alike. The first turn only warms up."""
    module, random, is_text = Logits(case), np.random.default_rng(0), len(case.shape) == 2
    features = (
        random.integers(1000, 20_000, case.shape, np.int32)
        if is_text
        else random.standard_normal(case.shape, np.float32)
    )
    lowered = lower(module, features, max_rows=len(features), max_length=case.shape[1] if is_text else None)
    wide = GraphExecutor(lowered.graph, lowered.weights.__getitem__, backend)
    narrow = wide.with_nodes(
        tuple(node.replace(**dict.fromkeys(node.precision_fields, False)) for node in lowered.graph.nodes)
    )
    passes = {
        "narrow": partial(_graph_pass, narrow, features),
        "wide": partial(_graph_pass, wide, features),
        "torch": partial(_torch_pass, module, features),
    }
    times = defaultdict(list)
    for _ in range(1 + _REPEATS):
        for name, run in passes.items():
            times[name].append(_time(run))
    results = {name: round(median(found[1:])) for name, found in times.items()}
    return {**results, "narrow, in parts": _profile(narrow, features)}


def main() -> None:
    tune_process()
    torch.set_num_threads(1)
    checks = [check for check in CHECKS if "graph" in check.needed_by]
    backend = find_first_passing(["cpu-int8", "cpu-float32"], 1, checks)
    results = {name: measure(CASES[name], backend) for name in sys.argv[1:] or CASES}
    save("graph_kernels", {"backend": backend.name, **results})


if __name__ == "__main__":
    main()
