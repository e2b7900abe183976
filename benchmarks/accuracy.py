"""Accuracy beside single-process PyTorch, on the same rows, with `tau: auto`. The roles run in process.

    python -m benchmarks.accuracy [WORKLOAD ...]

Three seeds use 2, 3 and 4 miners. The perceptrons also run once with 8 and once with 16.
"""

import sys
from statistics import mean
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_diabetes

import pouw_ray as pouw
from benchmarks import peers
from benchmarks.harness import read_fashion, read_task, save, score_t10k
from benchmarks.simulated import Trained, train_simulated
from chain.codec import encode
from chain.work import evaluate

MINERS_BY_SEED = (2, 3, 4)
MANY_MINERS = (8, 16)
ADAM = {"type": "adam", "learning_rate": 0.001}
WORKLOADS = {
    "mlp-sgd": read_task("reference", tau="auto", stop={"epochs": 10}),
    "mlp-adam": read_task("reference", tau="auto", stop={"epochs": 10}, optimizer=ADAM),
    "cnn": read_task("cnn"),
    "regression": {
        "model": {"layers": [{"dense": {"units": 32}}, "relu", {"dense": {"units": 1}}]},
        "optimizer": {"type": "sgd", "learning_rate": 0.01},
        "batch_size": 8,
        "stop": {"epochs": 30},
        "test_fraction": 0.3,
    },
}


def run_ours(name: str, miners: int, seed: int) -> tuple[Trained, dict[str, float]]:
    is_table = name == "regression"
    table = load_diabetes(return_X_y=True, scaled=False)
    dataset = pouw.Dataset.from_arrays(*table, kind="regression") if is_table else read_fashion()
    trained = train_simulated(dataset, pouw.Task.from_dict(WORKLOADS[name]), miners, seed)
    sizes = [len(encode(message)) for slot in trained.slots for message in slot.body.messages]
    return trained, {
        "miners": miners,
        "ours": evaluate(trained.model, trained.open_data()[1])["rmse"]
        if is_table
        else score_t10k(trained.model),
        "share_of_dense_bytes": mean(sizes) / (4 * trained.model.config.parameter_count),
    }


def run_torch(name: str, trained: Trained, seed: int) -> float:
    torch.manual_seed(seed)
    data, test = trained.open_data()
    inputs = torch.tensor(np.concatenate([batch.features for batch in data.delivered_run_batches]))
    targets = torch.tensor(np.concatenate([batch.targets for batch in data.delivered_run_batches]))
    if name != "regression":
        model = peers.make_model("cnn" if name == "cnn" else "reference")
        peers.fit(model, WORKLOADS[name], inputs / 255, targets.long())
        return peers.score(model)
    model, centre, spread = peers.make_perceptron(10, 32, 1), inputs.mean(0), inputs.std(0)
    peers.fit(
        model,
        WORKLOADS[name],
        (inputs - centre) / spread,
        ((targets - targets.mean()) / targets.std())[:, None],
    )
    guesses = (
        model((torch.tensor(test.features) - centre) / spread)[:, 0].detach() * targets.std() + targets.mean()
    )
    return float((guesses - torch.tensor(test.targets)).square().mean().sqrt())


def measure(name: str) -> dict[str, Any]:
    runs = []
    for seed, miners in enumerate(MINERS_BY_SEED):
        trained, run = run_ours(name, miners, seed)
        runs.append(run | {"torch": run_torch(name, trained, seed)})
        print(name, runs[-1], file=sys.stderr)
    ours, theirs = mean(run["ours"] for run in runs), mean(run["torch"] for run in runs)
    many = [run_ours(name, miners, 0)[1] for miners in MANY_MINERS] if name.startswith("mlp") else []
    is_close = ours <= 1.03 * theirs if name == "regression" else ours >= theirs - 0.01
    is_sparse = not name.startswith("mlp") or all(run["share_of_dense_bytes"] <= 0.01 for run in runs)
    return {"ours": ours, "torch": theirs, "ok": is_close and is_sparse, "runs": runs, "many_miners": many}


if __name__ == "__main__":
    results = {name: measure(name) for name in sys.argv[1:] or WORKLOADS}
    save("accuracy", results)
    sys.exit(not all(result["ok"] for result in results.values()))
