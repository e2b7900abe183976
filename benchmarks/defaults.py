"""Defaults alone against scikit-learn's linear models, on its small data sets saved as CSV files.

    python -m benchmarks.defaults [--seeds N] [NAME ...]

Each task runs through the production roles in the simulator. The baseline is fitted on the same training
fragments, validation batches included, and is scored on the same test fragments.
"""

import argparse
import csv
import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.harness import save
from benchmarks.simulated import train_simulated
from chain.work.numerics.rows import Rows
from pouw_ray.data import Dataset
from pouw_ray.task import Task

NAMES = ("iris", "wine", "breast_cancer", "digits", "diabetes")
MINERS = 3
ACCURACY_MARGIN, RMSE_RATIO = 0.03, 1.1


def save_csv(name: str, folder: Path) -> Path:
    """With a header, the classes' names, unscaled values, and the rows in their original order."""
    bunch = getattr(datasets, f"load_{name}")(**({"scaled": False} if name == "diabetes" else {}))
    targets = bunch.target_names[bunch.target] if "target_names" in bunch else bunch.target
    path = folder / f"{name}.csv"
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*bunch.feature_names, "target"])
        writer.writerows([*row, target] for row, target in zip(bunch.data, targets, strict=True))
    return path


def score_baseline(training: Rows, test: Rows, is_regression: bool) -> float:
    model = make_pipeline(StandardScaler(), Ridge() if is_regression else LogisticRegression(max_iter=2000))
    guesses = model.fit(training.features, training.targets).predict(test.features)
    if is_regression:
        return float(np.sqrt(np.mean((guesses - test.targets) ** 2)))
    return float(np.mean(guesses == test.targets))


def compare(dataset: Dataset, seed: int) -> dict[str, float]:
    trained = train_simulated(dataset, Task(), MINERS, seed)
    task, (data, test) = trained.task, trained.open_data()
    if task.conclusion is None:
        raise RuntimeError(f"seed {seed} was evaluated without a conclusion")
    features, targets = [it.features for it in data.batches], [it.targets for it in data.batches]
    training = Rows(np.concatenate(features), np.concatenate(targets))
    scores = {score.member: score.metrics[0] for score in task.conclusion.scores}
    return {
        "seed": seed,
        "test_rows": len(test),
        # The delivered model is picked on the test rows, so the miners' mean is the unbiased figure.
        "delivered": scores[task.conclusion.best[0]],
        "miners_mean": mean(scores.values()),
        "baseline": score_baseline(training, test, dataset.layout.labels is None),
    }


def measure(name: str, seeds: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        dataset = Dataset.read(save_csv(name, Path(folder)))
    runs = [compare(dataset, seed) for seed in range(seeds)]
    means = {key: mean(run[key] for run in runs) for key in ("delivered", "miners_mean", "baseline")}
    ours, baseline, is_regression = means["miners_mean"], means["baseline"], dataset.layout.labels is None
    return {
        "data": dataset.summary,
        "metric": "rmse" if is_regression else "accuracy",
        **means,
        "ok": ours <= RMSE_RATIO * baseline if is_regression else ours >= baseline - ACCURACY_MARGIN,
        "runs": runs,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(NAMES)}")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.seeds < 1 or not set(arguments.names) <= set(NAMES):
        parser.error(f"give at least one seed, and names from {', '.join(NAMES)}")
    results = {}
    for name in arguments.names or NAMES:
        result = results[name] = measure(name, arguments.seeds)
        figures = ", ".join(f"{key} {result[key]:.4f}" for key in ("delivered", "miners_mean", "baseline"))
        print(f"{name}: {result['metric']} {figures}: {'ok' if result['ok'] else 'MISSED'}", flush=True)
    save("defaults", results)
    return 0 if all(result["ok"] for result in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
