"""What a user does with a fine-tuned model: load it, predict, export and audit."""

import io
import json
import shutil
import threading
from dataclasses import replace as replace_fields

import numpy as np
import pytest
import safetensors.torch
import torch
import transformers

from chain.work.training.graph_engine import GraphEngine
from pouw_ray import Chain, Dataset, InputError, Result, Task
from pouw_ray.explorer.server import Explorer
from pouw_ray.result.audit import AuditFailed, audit_result
from pouw_ray.tools.predict import write_predictions
from tests.pouw_ray.pages.runs import Run
from tests.pouw_ray.pages.test_explorer import fetch
from tests.pouw_ray.pretrained.tuning import predict_csv, tune

KINDS = ["classifier", "regressor", "writer", "viewer"]
QUERY = "encoder.layer.0.attention.self.query.weight"


@pytest.fixture
def tuned(tmp_path_factory):
    return lambda kind: tune(kind, tmp_path_factory.getbasetemp())


def change_weight(base, copy):
    shutil.copytree(base, copy)
    tensors = safetensors.torch.load_file(copy / "model.safetensors")
    tensors[QUERY][0, 0] += 0.001
    safetensors.torch.save_file(tensors, copy / "model.safetensors", {"format": "pt"})
    return copy


@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_and_audits_without_exporting_a_graph(tuned, kind, monkeypatch):
    it = tuned(kind)
    metric = "rmse" if kind == "regressor" else "loss"
    assert it.result.test_metrics[metric] < 0.8 * it.result.base_metrics[metric]
    assert it.result.to_dict()["slashed"] == []
    monkeypatch.delattr(torch.export, "export")
    found = audit_result(it.folder, it.data, home=it.run.home.path)
    assert found["replayed"] == it.result.to_dict()["iterations"]
    assert found["weights"]["published"] > 5
    assert found["weights"]["own"] == []
    assert found["graph_disagreement"] < 0.005
    assert found["trained_disagreement"] < 0.005


@pytest.mark.parametrize("kind", KINDS)
def test_the_report_shows_before_and_after(tuned, kind):
    page = (tuned(kind).folder / "report.html").read_text()
    assert "Before and after" in page
    assert page.count('<tr class="example">') == (3 if kind == "writer" else 8)
    assert ("data:image/png" in page) == (kind == "viewer")


def test_a_result_is_saved_again_unchanged_and_holds_no_published_weight(tuned, tmp_path):
    it = tuned("classifier")
    it.result.save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        path.name: path.read_bytes() for path in it.folder.iterdir()
    }
    query = safetensors.torch.load_file(it.base / "model.safetensors")[QUERY]
    assert query.numpy().tobytes() not in (tmp_path / "model.safetensors").read_bytes()
    assert list(it.result.to_dict()["base_model"]["files"]) == ["model.safetensors"]


def test_no_description_of_the_task_holds_its_graph(tuned):
    it = tuned("classifier")
    for described in (it.result.to_dict(), it.run.job.status(), Chain.open(it.run.home.path).tasks()):
        assert len(json.dumps(described)) < 10_000


@pytest.mark.parametrize("kind", ["classifier", "writer"])
def test_the_explorer_shows_the_task(tuned, kind):
    it = tuned(kind)
    with Explorer(Chain.open(it.run.home.path), port=0) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        status, _, page = fetch(server.url, f"/tasks/{it.result.task_id}")
        server.shutdown()
    assert status == 200
    assert f"{it.result.to_dict()['parameters']:,} parameters" in page
    assert len(page) < 50_000


def test_an_exported_classifier_agrees_with_predict(tuned, tmp_path):
    it = tuned("classifier")
    it.result.export(tmp_path)
    texts = [line.partition(",")[0] for line in it.data.read_text().splitlines()[1:13]]
    theirs = transformers.pipeline("text-classification", str(tmp_path))(texts)
    ours = predict_csv(it.folder, it.data)[:12]
    assert (
        [row["label"] for row in theirs]
        == [row["prediction"] for row in ours]
        == ["great", "awful", "late"] * 4
    )
    assert [row["score"] for row in theirs] == pytest.approx(
        [float(row["confidence"]) for row in ours], abs=0.03
    )


def test_an_exported_regressor_predicts_in_the_targets_units(tuned, tmp_path):
    it = tuned("regressor")
    it.result.export(tmp_path)
    [theirs] = transformers.pipeline("text-classification", str(tmp_path))("my card was lost")
    [ours] = predict_csv(it.folder, ["my card was lost"])
    assert theirs["score"] == pytest.approx(float(ours["prediction"]), rel=0.002)
    assert theirs["score"] > 3500


def test_an_exported_image_model_agrees_with_predict(tuned, tmp_path):
    it = tuned("viewer")
    it.result.export(tmp_path)
    best = transformers.pipeline("image-classification", str(tmp_path))(str(it.data / "blue" / "0.png"))[0]
    ours = predict_csv(it.folder, it.data)[0]
    assert best["label"] == ours["prediction"] == "blue"
    assert best["score"] == pytest.approx(float(ours["confidence"]), abs=0.01)


def test_a_language_model_continues_a_prompt_as_its_export_does(tuned, tmp_path):
    """The prompt opens with a space, since "one" without it is another token, which the data has once."""
    it, out = tuned("writer"), io.StringIO()
    write_predictions(it.folder, [" one two three"], out, max_new_tokens=3)
    assert out.getvalue() == " red green blue\n"
    it.result.export(tmp_path)
    [written] = transformers.pipeline("text-generation", str(tmp_path))(
        " one two three", max_new_tokens=3, do_sample=False
    )
    assert written["generated_text"] == " one two three red green blue"


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize("kind", ["classifier", "writer", "viewer"])
def test_peft_loads_the_adapter(tuned, kind, tmp_path):
    import peft

    it = tuned(kind)
    it.result.export(tmp_path, adapter=True)
    merged = it.result.model
    base = type(merged).from_pretrained(it.base, config=merged.config, ignore_mismatched_sizes=True)
    given = (
        {"pixel_values": torch.ones(1, 3, 32, 32)}
        if kind == "viewer"
        else {"input_ids": torch.tensor([[5, 9, 7]])}
    )
    before = base(**given).logits.detach()
    after = peft.PeftModel.from_pretrained(base, tmp_path).eval()(**given).logits
    assert not torch.allclose(after, before, atol=0.01)
    torch.testing.assert_close(after, merged(**given).logits, atol=1e-4, rtol=1e-4)


def test_an_export_spoils_neither_a_result_nor_its_base(tuned, tmp_path):
    it = tuned("regressor")
    for folder, options, problem in [
        (it.folder, {}, "holds a result"),
        (it.base, {}, "holds the base model"),
        (tmp_path, {"adapter": True}, "has no adapters"),
    ]:
        with pytest.raises(InputError, match=problem):
            it.result.export(folder, **options)


def test_a_changed_row_fails_the_audit(tuned, tmp_path):
    it = tuned("classifier")
    lines = it.data.read_text().splitlines()
    lines[17] = lines[17].replace("bad,", "good,")
    (tmp_path / "changed.csv").write_text("\n".join(lines))
    with pytest.raises(AuditFailed, match=r"not the data that the task declared: row 17 .* differs$"):
        audit_result(it.folder, tmp_path / "changed.csv")


def test_a_changed_base_weight_fails_the_audit_and_the_export(tuned, tmp_path):
    it = tuned("classifier")
    changed = change_weight(it.base, tmp_path / "changed")
    with pytest.raises(AuditFailed, match=f"the base weight {QUERY} in"):
        audit_result(it.folder, it.data, base_model=str(changed))
    with pytest.raises(InputError, match=f"the base weight {QUERY} in"):
        Result.load(it.folder, model=changed).export(tmp_path / "export")


def test_the_right_weights_in_another_architecture_fail_the_audit(tuned, tmp_path, monkeypatch):
    it = tuned("classifier")
    with monkeypatch.context() as patch:
        patch.setattr(
            transformers.models.bert.modeling_bert.BertPooler,
            "forward",
            lambda pooler, states: pooler.dense(states[:, 0]),
        )
        task = Task.from_pretrained(it.base, lora=2, stop={"epochs": 1}, precision="high")
        Run(tmp_path, Dataset.read(it.data), task, 2).finish()
    with pytest.raises(AuditFailed, match="the task's graph is not .*: their outputs differ by"):
        audit_result(tmp_path / "result", it.data)


def test_false_base_metrics_fail_the_audit(tuned, tmp_path):
    it = tuned("classifier")
    copy = shutil.copytree(it.folder, tmp_path / "copy")
    (copy / "result.json").write_text(
        json.dumps(it.result.to_dict() | {"base_metrics": {"accuracy": 0.0, "loss": 9.0}})
    )
    with pytest.raises(AuditFailed, match="'base_metrics'"):
        audit_result(copy, it.data)


def test_a_false_iteration_fails_the_audit(tuned, tmp_path, monkeypatch):
    """Every role is in on it, so the history is sealed and nobody is convicted."""
    it, honest = tuned("classifier"), GraphEngine._train

    def train(engine, state, batch, step):
        is_false = (step.miner, step.iteration) == (1, 2)
        return honest(engine, state, replace_fields(batch, targets=np.roll(batch.targets, is_false)), step)

    with monkeypatch.context() as patch:
        patch.setattr(GraphEngine, "_train", train)
        task = Task.from_pretrained(it.base, lora=2, stop={"epochs": 1}, precision="high")
        Run(tmp_path, Dataset.read(it.data), task, 2).finish()
    with pytest.raises(AuditFailed, match=r"the replay: .*iteration \d of miner"):
        audit_result(tmp_path / "result", it.data)


def test_a_damaged_model_file_is_refused(tuned, tmp_path):
    copy = shutil.copytree(tuned("classifier").folder, tmp_path / "copy")
    data = (copy / "model.safetensors").read_bytes()
    for damaged, problem in [
        (data[:-100], "damaged"),
        (data.replace(b"[SEP]", b"[SAP]"), "is altered"),
        (data.replace(b'format_version\\":2', b'format_version\\":3'), "upgrade pouw-ray"),
    ]:
        (copy / "model.safetensors").write_bytes(damaged)
        with pytest.raises(InputError, match=problem):
            Result.load(copy)
