"""Cheats that no spot check is likely to find, on real Ray."""

from importlib.resources import files

import pytest
import yaml

import pouw_ray
from pouw_ray.result.audit import audit_result
from tests.pouw_ray.processes import DIGITS

pytestmark = pytest.mark.ray


@pytest.mark.parametrize(("cheater", "assurance"), [("weight-swap", "sampled"), ("quiet-fake", "full")])
def test_the_cheater_is_convicted_and_the_model_is_sound(tmp_path, cheater, assurance):
    keys = yaml.safe_load(files("pouw_ray.task").joinpath("demo.yaml").read_text())
    task = pouw_ray.Task.from_dict(keys | ({"assurance": "full"} if assurance == "full" else {}))
    with pouw_ray.Network.start(roles={"miner-2": cheater}) as network:
        result = network.submit(pouw_ray.Dataset.digits(), task).result(timeout=180)
    summary = result.to_dict()
    assert [(it["name"], it["offence"]) for it in summary["slashed"]] == [("miner-2", "false_iteration")]
    assert (summary["assurance"], summary["rollbacks"], summary["dismissed"]) == (assurance, 1, [])
    assert (summary["replayed_share"] == 1) == (assurance == "full")
    assert summary["test_metrics"]["accuracy"] >= 0.94
    result.save(tmp_path)
    assert audit_result(tmp_path, DIGITS)["ok"]
