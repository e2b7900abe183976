"""Defaults alone against scikit-learn's gradient boosting, on its small data sets and on tables of your own.

    python -m benchmarks.defaults [--seeds N] [NAME_OR_FILE ...]

Each task runs through the production roles in the simulator. Boosting has its own defaults, and is fitted on
the same training fragments, validation batches included. Both are scored on the same test fragments. For a
file with `-train` in its name, both are also scored on the file beside it with `-test` in its place.
"""

import argparse
import csv
import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from benchmarks.harness import save
from benchmarks.simulated import train_simulated
from chain.work import predict, score_constant_guess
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


def score(guesses: NDArray[Any], rows: Rows, is_regression: bool) -> float:
    if is_regression:
        return float(np.sqrt(np.mean((guesses - rows.targets) ** 2)))
    return float(np.mean(guesses == rows.targets))


def compare(dataset: Dataset, other: Rows | None, seed: int) -> dict[str, float]:
    trained, is_regression = train_simulated(dataset, Task(), MINERS, seed), dataset.layout.labels is None
    task, (data, test) = trained.task, trained.open_data()
    if task.conclusion is None:
        raise RuntimeError(f"seed {seed} was evaluated without a conclusion")
    features, targets = [it.features for it in data.batches], [it.targets for it in data.batches]
    boosting = (HistGradientBoostingRegressor if is_regression else HistGradientBoostingClassifier)(
        random_state=seed
    )
    boosting.fit(np.concatenate(features), np.concatenate(targets))
    constant = score_constant_guess(trained.model.config, trained.model.scaling, test)
    figures = {
        # The delivered model is picked on the test rows, so the miners' mean is the unbiased figure.
        "ours": mean(it.metrics[0] for it in task.conclusion.scores),
        "boosting": score(boosting.predict(test.features), test, is_regression),
        "constant": constant[task.terms.definition.metrics[0]],
    }
    if other is not None:
        outputs = predict(trained.model, other.features)
        figures["ours_on_file"] = score(
            outputs if is_regression else outputs.argmax(axis=1), other, is_regression
        )
        figures["boosting_on_file"] = score(boosting.predict(other.features), other, is_regression)
    return figures


def measure(name: str, seeds: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = save_csv(name, Path(folder)) if name in NAMES else Path(name)
        dataset, test_path = Dataset.read(path), path.with_name(path.name.replace("-train", "-test"))
    has_test_file = test_path != path and test_path.is_file()
    other = Dataset.read_like(test_path, dataset.layout, None).rows if has_test_file else None
    runs = [compare(dataset, other, seed) for seed in range(seeds)]
    means = {key: mean(run[key] for run in runs) for key in runs[0]}
    ours, theirs, is_regression = means["ours"], means["boosting"], dataset.layout.labels is None
    return {
        "data": dataset.summary,
        "metric": "rmse" if is_regression else "accuracy",
        "means": means,
        "ok": ours <= RMSE_RATIO * theirs if is_regression else ours >= theirs - ACCURACY_MARGIN,
        "runs": runs,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"files, or some of {', '.join(NAMES)}")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.seeds < 1 or not all(it in NAMES or Path(it).is_file() for it in arguments.names):
        parser.error(f"give at least one seed, and files or names from {', '.join(NAMES)}")
    results = {}
    for name in arguments.names or NAMES:
        result = results[name] = measure(name, arguments.seeds)
        figures = ", ".join(f"{key} {value:.4f}" for key, value in result["means"].items())
        print(f"{name}: {result['metric']} {figures}: {'ok' if result['ok'] else 'MISSED'}", flush=True)
    save("defaults", results)
    return 0 if all(result["ok"] for result in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
