"""Full assurance on real Ray. examples/cheater.py runs the cheats that the default assurance convicts."""

from importlib.resources import files

import pytest
import yaml

import pouw_ray
from pouw_ray.result.audit import audit_result
from tests.pouw_ray.processes import DIGITS

pytestmark = [pytest.mark.ray, pytest.mark.slow]


def test_full_assurance_convicts_a_quiet_fake_and_the_model_is_sound(tmp_path):
    keys = yaml.safe_load(files("pouw_ray.task").joinpath("demo.yaml").read_text())
    task = pouw_ray.Task.from_dict(keys | {"assurance": "full"})
    with pouw_ray.Network.start(roles={"miner-2": "quiet-fake"}) as network:
        result = network.submit(pouw_ray.Dataset.digits(), task).result(timeout=180)
    summary = result.to_dict()
    assert [(it["name"], it["offence"]) for it in summary["slashed"]] == [("miner-2", "false_iteration")]
    assert (summary["fee"], summary["rollbacks"], summary["dismissed"]) == (2, 1, [])
    assert summary["replayed_share"] == 1
    assert summary["test_metrics"]["accuracy"] >= 0.94
    result.save(tmp_path)
    assert audit_result(tmp_path, DIGITS)["ok"]
