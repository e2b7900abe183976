"""False accounts of a fine-tuned model, whether given after its training or by the client before it."""

import dataclasses
import json
import shutil

import pytest
import safetensors.torch
import torch
from msgspec.structs import replace

from chain.codec import encode
from chain.crypto.hashes import hash_bulk
from chain.work import Model
from pouw_ray.cli import local
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.provenance import Own, Seeded, WeightOrigin
from pouw_ray.pretrained.tuned import TunedModel
from pouw_ray.result import audit_graph
from pouw_ray.result.audit import AuditFailed, audit_result
from pouw_ray.result.audit_origins import check_origins
from pouw_ray.result.delivered import read_delivered
from tests.pouw_ray.pretrained.forging import forge, save_copy
from tests.pouw_ray.pretrained.tuning import tune

QUERY = "encoder.layer.0.attention.self.query.weight"
ATTENTION = "bert.encoder.layer.0.attention.self"


@pytest.fixture
def tuned(tmp_path_factory):
    return lambda kind: tune(kind, tmp_path_factory.getbasetemp())


def check_as_declared(it, model, base=None):
    """The checks that remain if the client itself declared this account, so that its hash is the task's."""
    return check_origins(model, model.provenance.describe(), base and str(base), it.data, None)[2]


def change(part, **fields):
    return lambda model: forge(model, **{part: replace(getattr(model.provenance, part), **fields)})


def change_origin(name, **fields):
    def apply(model):
        weights = (replace(it, **fields) if name in it.names else it for it in model.provenance.weights)
        return forge(model, weights=tuple(weights))

    return apply


def swap_names(first, second):
    def apply(model):
        other = {(first,): (second,), (second,): (first,)}
        weights = (replace(it, names=other.get(it.names, it.names)) for it in model.provenance.weights)
        return forge(model, weights=tuple(weights))

    return apply


def permute_layout(model):
    return forge(model, layout=replace(model.layout, labels=model.layout.labels[::-1]))


def drop_tokenizer_settings(model):
    kept = {name: it for name, it in model.provenance.attachments.items() if name != "tokenizer_config.json"}
    return forge(model, attachments=kept)


NOT_THE_EXPORT = r"not the model that an export holds: their outputs differ by \d+\.\d%"
LIES = {
    "layout's labels": ("classifier", permute_layout, "'labels' in the result's layout"),
    "export's labels": (
        "classifier",
        change("preprocessing", labels=("late", "great", "awful")),
        "'labels' in the result's preprocessing",
    ),
    "image mean": ("viewer", change("preprocessing", image_mean=(0.0,) * 3), "'image_mean' in the result's"),
    "seed": ("classifier", lambda model: forge(model, seed=1), "the new weight .* that the seed gives"),
    "alpha": ("writer", change("adapters", alpha=8.0), NOT_THE_EXPORT),
    "rank": ("writer", change("adapters", rank=4, alpha=8.0), "has another form"),
    "transposed": ("classifier", change("adapters", transposed=(f"{ATTENTION}.query",)), "has another form"),
    "no adapters": ("classifier", lambda model: forge(model, adapters=None), "has another form"),
    "units": ("regressor", change("target_units", scale=1.0), "the task's graph is not"),
    "units' layer": ("regressor", change("target_units", layer="bert.pooler.dense"), NOT_THE_EXPORT),
    "units of no layer": ("regressor", change("target_units", layer="none"), "do not fit the base model"),
    "swapped weights": (
        "regressor",
        swap_names(f"{ATTENTION}.query.weight", f"{ATTENTION}.key.weight"),
        r"the weight \S+ in the task's graph is not the one",
    ),
    "swapped adapters": (
        "classifier",
        swap_names(f"{ATTENTION}.query.lora_B", f"{ATTENTION}.value.lora_B"),
        NOT_THE_EXPORT,
    ),
    "renamed head": ("classifier", change_origin("classifier.bias", names=("bias",)), "has no weight bias"),
    "adapter of no layer": (
        "classifier",
        change_origin(f"{ATTENTION}.query.lora_B", names=("nowhere.lora_B",)),
        "belongs to no layer",
    ),
    "tokenizer": ("classifier", drop_tokenizer_settings, "tokenizer_config.json of .* is not the one"),
    "file's hash": (
        "classifier",
        change("base_model", files={"model.safetensors": "0" * 64}),
        "model.safetensors of .* is not the one",
    ),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_false_account_fails_whenever_it_was_given(tuned, tmp_path, lie):
    kind, alter, finding = LIES[lie]
    it = tuned(kind)
    forged = alter(read_delivered(it.folder))
    with pytest.raises(AuditFailed, match="are not those that the task declared"):
        audit_result(save_copy(it.folder, tmp_path / "copy", forged), it.data)
    with pytest.raises(AuditFailed, match=finding):
        check_as_declared(it, forged)


def replace_graph(tuned, **fields):
    model, config = tuned.model, tuned.model.config
    layer = replace(config.graph_model, graph=encode(replace(tuned.graph, **fields)))
    other = Model.assemble(replace(config, layers=(layer,)), model.scaling, model.flat_weights(), {})
    return dataclasses.replace(tuned, model=other)


def replace_weight(model, name, origin, alter):
    """A graph that starts from another value of one frozen weight."""
    place = next(at for at, it in enumerate(model.provenance.weights) if name in it.names)
    weights, origins = list(model.graph.weights), list(model.provenance.weights)
    data = alter(model.open_weights(model.find_base_model())(weights[place].hash))
    weights[place], origins[place] = replace(weights[place], hash=hash_bulk(data)), origin
    return forge(replace_graph(model, weights=tuple(weights)), [data], weights=tuple(origins))


def flip_last_bit(data):
    return bytes([data[0] ^ 1]) + data[1:]


VARIANCE = "resnet.embedder.embedder.normalization.running_var"


@pytest.mark.parametrize(
    ("kind", "name", "origin", "alter", "finding"),
    [
        (
            "classifier",
            f"bert.{QUERY}",
            WeightOrigin((), Own()),
            flip_last_bit,
            f"lacks the weight bert.{QUERY}",
        ),
        ("viewer", VARIANCE, WeightOrigin((), Own()), flip_last_bit, f"lacks the weight {VARIANCE}"),
        (
            "classifier",
            f"bert.{QUERY}",
            WeightOrigin((f"bert.{QUERY}",), Own()),
            flip_last_bit,
            "is the client's own",
        ),
        ("classifier", f"bert.{QUERY}", WeightOrigin(("mask",), Own()), flip_last_bit, "has no weight mask"),
        (
            "classifier",
            f"bert.{QUERY}",
            WeightOrigin((f"bert.{QUERY}",), Seeded()),
            lambda data: bytes(len(data)),
            "is not the one that .* starts with",
        ),
    ],
)
def test_a_base_weight_cannot_be_replaced(tuned, kind, name, origin, alter, finding):
    it = tuned(kind)
    with pytest.raises(AuditFailed, match=finding):
        check_as_declared(it, replace_weight(read_delivered(it.folder), name, origin, alter))


def test_a_graph_may_lack_a_weight_that_the_model_never_uses(tuned, monkeypatch):
    it, load = tuned("classifier"), audit_graph.load_model

    def load_with_spare(*arguments):
        model, seeded = load(*arguments)
        model.spare = torch.nn.Linear(2, 2)
        return model, seeded

    monkeypatch.setattr(audit_graph, "load_model", load_with_spare)
    assert check_as_declared(it, read_delivered(it.folder))["trained_disagreement"] < 0.005


@pytest.mark.parametrize("kind", ["classifier", "regressor", "writer", "viewer"])
def test_narrow_products_have_a_bound_of_their_own(tuned, monkeypatch, kind):
    it = tuned(kind)
    model = read_delivered(it.folder)
    nodes = tuple(node.replace(**dict.fromkeys(node.precision_fields, False)) for node in model.graph.nodes)
    narrow = replace_graph(model, nodes=nodes)
    found = check_as_declared(it, narrow)
    assert found["trained_disagreement"] < found["rounded_disagreement"] < 0.1
    monkeypatch.setattr(audit_graph, "_MOST_ROUNDED_DISAGREEMENT", found["trained_disagreement"])
    with pytest.raises(AuditFailed, match=f"with its narrow products, .*{NOT_THE_EXPORT}"):
        check_as_declared(it, narrow)


def test_a_base_file_with_the_same_weights_and_one_more_fails(tuned, tmp_path):
    it = tuned("classifier")
    path = shutil.copytree(it.base, tmp_path / "base") / "model.safetensors"
    tensors = safetensors.torch.load(path.read_bytes()) | {"spare": torch.ones(1)}
    safetensors.torch.save_file(tensors, path, {"format": "pt"})
    with pytest.raises(AuditFailed, match="model.safetensors of .* is not the one"):
        audit_result(it.folder, it.data, base_model=str(path.parent))


def test_all_may_move_and_the_audit_says_that_the_hub_was_not_asked(tuned, tmp_path, capsys):
    it = tuned("classifier")
    result, base = (shutil.copytree(each, tmp_path / f"moved-{each.name}") for each in (it.folder, it.base))
    data = tmp_path / "moved.csv"
    shutil.copy(it.data, data)
    local.audit(result, data, model=str(base))
    printed = " ".join(capsys.readouterr().out.split())
    assert "name and revision were not checked against the hub" in printed
    assert "The audit passed" in printed
    assert str(it.base.parent).encode() not in read_delivered(result).description


@pytest.mark.parametrize("revision", ["a" * 40, "b" * 40, None])
def test_only_the_recorded_revision_counts_as_checked(tuned, monkeypatch, revision):
    it = tuned("classifier")
    model = change("base_model", name="maker/model", revision="a" * 40)(read_delivered(it.folder))
    monkeypatch.setattr(
        TunedModel, "find_base_model", lambda *_: PublishedModel("maker/model", revision, it.base)
    )
    assert check_as_declared(it, model)["checked_against_hub"] == (revision == "a" * 40)


def test_a_description_is_kept_in_the_bytes_that_it_came_in(tuned, tmp_path):
    it = tuned("classifier")
    model = read_delivered(it.folder)
    spelling = json.dumps(json.loads(model.description), indent=1, sort_keys=True).encode()
    copy = save_copy(it.folder, tmp_path / "copy", dataclasses.replace(model, description=spelling))
    assert read_delivered(copy).description == spelling
    assert read_delivered(copy).provenance == model.provenance
