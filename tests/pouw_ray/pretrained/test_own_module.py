import copy

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import pouw_ray as pouw
from chain.crypto.hashes import hash_bulk
from pouw_ray.pretrained.provenance import UNUSED_TENSORS
from pouw_ray.result.audit import AuditFailed, audit_result
from pouw_ray.result.delivered import read_delivered
from tests.pouw_ray.pages.runs import Run
from tests.pouw_ray.pretrained.forging import forge, save_copy
from tests.pouw_ray.pretrained.tuning import predict_csv


class Tagger(nn.Module):
    """It has integer inputs, a frozen layer, a batch norm, a scalar, and a layer that it never uses."""

    def __init__(self):
        super().__init__()
        self.embedding, self.frozen = nn.Embedding(6, 8), nn.Linear(8, 8).requires_grad_(False)
        self.norm, self.gain = nn.BatchNorm1d(8), nn.Parameter(torch.tensor(1.0))
        self.hidden, self.spare, self.head = nn.Linear(8, 8), nn.Linear(2, 2), nn.Linear(8, 2)

    def forward(self, ids):
        mean = self.embedding(ids).mean(1)
        return self.head(self.norm(mean + self.frozen(mean) + self.hidden(mean))) * self.gain


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def tags():
    ids = np.random.default_rng(0).integers(0, 6, (300, 3))
    return ids, ((ids > 2).sum(axis=1) > 1).astype(int)


def check_unused_tensors_are_bound(folder):
    model, other = read_delivered(folder / "result"), safetensors.torch.save({"spare.bias": torch.ones(2)})
    attachments = model.provenance.attachments | {UNUSED_TENSORS: hash_bulk(other)}
    forged = save_copy(folder / "result", folder / "forged", forge(model, [other], attachments=attachments))
    with pytest.raises(AuditFailed, match="are not those that the task declared"):
        audit_result(forged, folder / "data.npz")


@pytest.mark.parametrize("lora", [None, 2])
def test_a_module_trains_and_takes_its_weights_back(tags, tmp_path, lora):
    (ids, labels), module = tags, Tagger()
    first, random_state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    task = pouw.Task.from_pretrained(
        module, lora=lora, optimizer={"type": "adamw", "learning_rate": 0.05}, stop={"epochs": 5}
    )
    Run(tmp_path, pouw.Dataset.from_arrays(ids, labels), task, None).finish()
    torch.testing.assert_close(module.state_dict(), first, rtol=0, atol=0)
    assert module.training
    assert module.embedding.weight.requires_grad
    assert torch.equal(torch.get_rng_state(), random_state)

    result = pouw.Result.load(tmp_path / "result")
    module.load_state_dict(result.state_dict())
    logits = module.eval()(torch.tensor(ids)).detach()
    assert (logits.argmax(1).numpy() == labels).mean() > 0.85
    assert torch.equal(module.frozen.weight, first["frozen.weight"])
    assert module.norm.running_mean.all() and not first["norm.running_mean"].any()
    torch.testing.assert_close(result.model(torch.tensor(ids)), logits, atol=0.1, rtol=0.05)

    np.savez(tmp_path / "data.npz", x=ids, y=labels)
    assert "frozen.weight" in audit_result(tmp_path / "result", tmp_path / "data.npz")["weights"]["own"]
    predicted = [int(row["prediction"]) for row in predict_csv(tmp_path / "result", tmp_path / "data.npz")]
    assert (logits.argmax(1).numpy() == predicted).mean() > 0.98
    check_unused_tensors_are_bound(tmp_path)
    ids[4, 0] = (ids[4, 0] + 1) % 6
    np.savez(tmp_path / "data.npz", x=ids, y=labels)
    with pytest.raises(AuditFailed, match="row 5 differs"):
        audit_result(tmp_path / "result", tmp_path / "data.npz")


@pytest.mark.parametrize("keys", [{}, {"optimizer": "sgd"}])
def test_the_defaults_train_random_weights_in_the_simulator(keys):
    features = np.random.default_rng(0).normal(size=(600, 4)).astype(np.float32)
    dataset = pouw.Dataset.from_arrays(features, features[:, 0] - features[:, 1])
    module = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))
    found = pouw.simulate(
        dataset=dataset, task=pouw.Task.from_pretrained(module, stop={"epochs": 12}, **keys)
    )
    assert found["ok"]
    assert found["test_metrics"]["rmse"] < 0.5


@pytest.mark.parametrize(
    ("module", "features", "problem"),
    [
        (nn.Linear(5, 3), np.ones((60, 4)), "fails on float32 rows of 4"),
        (nn.Linear(4, 5), np.ones((60, 4)), "gives 5 values for each row, but cross_entropy needs 3"),
        (nn.Linear(4, 1), np.ones((60, 4)), "set kind to regression"),
        (nn.Linear(4, 3).requires_grad_(False), np.ones((60, 4)), "nothing to train"),
        (nn.Linear(4, 3), np.where(np.eye(60, 4), np.nan, 1), "row 1 has a missing value"),
    ],
)
def test_a_module_that_does_not_suit_its_data_is_refused(module, features, problem):
    dataset = pouw.Dataset.from_arrays(features * np.arange(60)[:, None], np.arange(60) % 3)
    with pytest.raises(pouw.InputError, match=problem):
        pouw.Task.from_pretrained(module).define(dataset, None, 0)
