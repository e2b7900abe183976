"""Released results open, audit and predict the same bytes."""

import io
from dataclasses import replace

import pytest

import pouw_ray
from chain.ledger.versions import RULEBOOK
from chain.work import predict
from pouw_ray.data import read_features
from pouw_ray.models.model_file import read_model_file
from pouw_ray.result.audit import audit_result
from pouw_ray.tools.predict import write_predictions
from tests.release.released import RESULTS, keep_keys, read_pinned

each_result = pytest.mark.parametrize("name", RESULTS)


@pytest.mark.parametrize("precision", ["standard", "high"])
def test_they_cover_every_released_layer_in_each_precision(released, precision):
    records = read_pinned("layouts")["records"]
    layers = records["Recipe"]["fields"]["layers"]["item_type"]["types"]
    config = read_model_file(released.find_result(f"layers-{precision}") / "model.safetensors")[0].config
    assert config.precision == precision
    assert {it.__struct_config__.tag for it in config.layers} == {
        records[it["record"]]["tag"] for it in layers
    }


@each_result
def test_it_loads_and_saves_unchanged(released, name, tmp_path):
    result = pouw_ray.Result.load(released.find_result(name))
    assert result.to_dict() == released.read_summary(name)
    result.save(tmp_path)
    for path in released.find_result(name).iterdir():
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


@each_result
def test_it_passes_the_audit_against_its_chain(released, name):
    found = audit_result(
        released.find_result(name), released.find_data(name), home=released.folder / "finished"
    )
    expected = released.printed["results"][name]["audit"]
    assert keep_keys(found, expected) == expected


@each_result
def test_it_predicts_the_same_bytes(released, name):
    folder, data, printed = released.find_result(name), released.find_data(name), io.StringIO()
    write_predictions(folder, data, printed)
    assert printed.getvalue() == folder.with_suffix(".csv").read_text()
    model, layout = read_model_file(folder / "model.safetensors")
    assert predict(model, read_features(data, layout)).tobytes() == folder.with_suffix(".floats").read_bytes()


@pytest.mark.parametrize("name", ["layers-standard", "layers-high", "regression", "binary"])
def test_its_task_file_still_means_the_same_training(released, name):
    """These files name their model and optimiser, so today's defaults have no say in them."""
    task = pouw_ray.Task.from_dict(released.printed["results"][name]["task"])
    new = task.define(pouw_ray.Dataset.read(released.find_data(name)), 2, 0).definition.config
    old = read_model_file(released.find_result(name) / "model.safetensors")[0].config
    for field in ("layers", "loss", "optimizer", "precision"):
        assert getattr(new, field) == getattr(old, field)


def test_a_history_is_audited_by_its_own_rules(released, monkeypatch):
    """Every later version is left with no layout and no rules for histories, so using one would fail."""
    first, *later = RULEBOOK.versions
    unusable = [replace(rules, history=None, history_type=None, amend_params=None) for rules in later]
    monkeypatch.setattr(RULEBOOK, "current", unusable[-1])
    replays = []

    def replay(*arguments):
        replays.append(first.history.replay(*arguments))
        return replays[-1]

    watched = replace(first, history=replace(first.history, replay=replay))
    monkeypatch.setattr(RULEBOOK, "versions", (watched, *unusable))
    audit_result(released.find_result("binary"), released.find_data("binary"))
    assert replays == [released.printed["results"]["binary"]["audit"]["replayed"]]
