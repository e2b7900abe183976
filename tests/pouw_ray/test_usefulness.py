"""Results beside a constant guess, through the real roles in the simulator."""

import json

import numpy as np
import pytest

from pouw_ray import Dataset, Result, Task
from pouw_ray.result.audit import audit_result
from pouw_ray.result.audit_failure import AuditFailed
from pouw_ray.result.history_file import decode_history
from pouw_ray.result.usefulness import list_warnings
from tests.pouw_ray.pages.runs import Run


def run(folder, **keys):
    sizes = np.random.default_rng(0).lognormal(0, 2, 200)
    path = folder / "data.csv"
    path.write_text("size,kind\n" + "".join(f"{size},{'big' if size > 2 else 'small'}\n" for size in sizes))
    task = Task.from_dict({"stop": {"epochs": 3}, **keys})
    return Result.load(Run(folder, Dataset.read(path), task, 2).finish().folder / "result")


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("learnt"), {"metrics": ["auc", "balanced_accuracy", "accuracy"]}
    return folder, run(
        folder, class_weights="balanced", optimizer={"type": "adam", "learning_rate": 0.02}, **keys
    )


def test_a_model_with_bins_and_weights_audits_beside_its_constant_guess(learnt):
    folder, result = learnt
    assert result.test_metrics["auc"] > 0.95 and result.warnings == []
    assert result.constant_metrics["auc"] == result.constant_metrics["balanced_accuracy"] == 0.5
    assert audit_result(folder / "result", folder / "data.csv")["constant_metrics"] == result.constant_metrics
    assert "Constant guess" in (folder / "result/report.html").read_text()


def test_a_flattering_constant_guess_fails_the_audit(learnt, tmp_path):
    folder, result = learnt
    result.save(tmp_path)
    forged = result.to_dict() | {"constant_metrics": result.constant_metrics | {"accuracy": 0.1}}
    (tmp_path / "result.json").write_text(json.dumps(forged))
    with pytest.raises(AuditFailed, match="constant_metrics"):
        audit_result(tmp_path, folder / "data.csv")


@pytest.mark.parametrize(
    ("auc", "rows", "count"), [(0.5, 10**6, 1), (0.55, 40, 1), (0.55, 4000, 0), (1.0, 2, 0)]
)
def test_a_gain_must_be_more_than_luck(learnt, auc, rows, count):
    folder, result = learnt
    history, constant = (
        decode_history((folder / "result/history.bin").read_bytes())[1],
        result.constant_metrics,
    )
    assert len(list_warnings(history, constant | {"auc": auc}, constant, rows)) == count


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"tau": 100}, "no update reached a tau of 100; lower tau"),
        pytest.param(
            {"optimizer": {"type": "sgd", "learning_rate": 1e-9}, "metrics": ["loss"]},
            "raise the learning_rate of 1e-09",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_task_that_learnt_nothing_still_delivers_and_says_so(tmp_path, caplog, keys, advice):
    [warning] = run(tmp_path, **keys).warnings
    assert advice in warning and warning in (tmp_path / "result/report.html").read_text()
    before, after = caplog.messages
    assert "will probably learn nothing" in before and after == f"warning: {warning}"
