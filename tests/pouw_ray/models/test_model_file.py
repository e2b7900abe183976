import json
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch

from chain.work import predict
from chain.work.layers import LAYERS
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.models.model_file import encode_model_file, read_model_file
from pouw_ray.models.torch_bridge import to_module
from pouw_ray.task import Task

MANUAL = Path(__file__).parents[3] / "docs" / "model.md"
EVERY_LAYER = [
    {"conv2d": {"filters": 4, "kernel": 3, "padding": 1}},
    "batch_norm",
    {"leaky_relu": {"slope": 0.2}},
    "max_pool",
    "tanh",
    "avg_pool",
    "flatten",
    {"dense": {"units": 16, "activation": "relu"}},
    {"dropout": {"rate": 0.1}},
    "sigmoid",
    {"dense": {"units": 10}},
]


@pytest.fixture(scope="module", params=["images", "regression"])
def trained(request, train):
    if request.param == "images":
        dataset, keys = Dataset.digits(), {"model": {"layers": EVERY_LAYER}}
    else:
        features = np.random.default_rng(0).normal(50, 10, (200, 3))
        dataset, keys = Dataset.from_arrays(features, features @ [1, 2, -3]), {}
    task = Task.from_dict({"tau": 1, "stop": {"epochs": 2}, "precision": "high", **keys})
    return dataset, train(task, dataset)[0]


def test_the_sample_has_every_layer():
    sample = json.dumps(EVERY_LAYER)
    assert [name for name in LAYERS if f'"{name}"' not in sample] == []


def test_a_model_comes_back_whole_and_gives_the_same_bytes(trained, write):
    dataset, model = trained
    content = encode_model_file(model, dataset.layout)
    again = read_model_file(write(content))
    assert again == (model, dataset.layout)
    assert encode_model_file(*again) == content


def test_the_manual_s_snippet_rebuilds_the_module(trained, write):
    dataset, model = trained
    [snippet] = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    assert not re.search(r"(import|from) (pouw_ray|chain|actors)", snippet)
    namespace = {}
    exec(snippet, namespace)
    module, layout = namespace["load_model"](write(encode_model_file(model, dataset.layout)))
    assert repr(module) == repr(to_module(model))

    features = dataset.rows.features[:50]
    with torch.no_grad():
        outputs = module(torch.tensor(features, dtype=torch.float32))
    outputs = outputs.softmax(dim=1) if layout["labels"] else outputs[:, 0]
    exact = predict(model, features)
    np.testing.assert_allclose(outputs, exact, atol=0.005 * np.ptp(exact))


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda metadata, _: metadata.update(format_version=2, novelty=1), "format version 2.*upgrade"),
        (lambda metadata, _: metadata.pop("recipe"), "damaged.*recipe"),
        (lambda metadata, _: metadata["layout"].update(labels=["a", "b"]), "layout does not fit"),
        (lambda metadata, _: metadata["torch_layers"].pop(), "torch layers do not fit"),
        (lambda _, tensors: tensors.pop("1.bias"), "damaged.*1.bias"),
        (lambda _, tensors: tensors["1.bias"].fill(np.nan), "damaged.*unusable number"),
    ],
)
def test_an_altered_file_is_refused(trained, write, alter, message):
    dataset, model = trained
    with safetensors.safe_open(write(encode_model_file(model, dataset.layout)), "np") as file:
        metadata = json.loads(file.metadata()["pouw"])
        tensors = {name: values.copy() for name, values in file.get_tensors().items()}
    alter(metadata, tensors)
    with pytest.raises(InputError, match=message):
        read_model_file(write(safetensors.numpy.save(tensors, {"pouw": json.dumps(metadata)}), "altered"))


def test_cut_and_foreign_files_are_refused(trained, write):
    dataset, model = trained
    content = encode_model_file(model, dataset.layout)
    for damaged in (b"", content[:20], content[:-1], safetensors.numpy.save({"a": np.zeros(1)})):
        with pytest.raises(InputError, match="damaged or not a pouw model"):
            read_model_file(write(damaged))
