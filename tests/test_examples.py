"""The scripts in examples/, run as a user runs them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.pouw_ray.processes import pouw

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def run(name):
        command = [sys.executable, EXAMPLES / name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def find_figure(label, output):
    (figure,) = re.findall(rf"(?m)^{re.escape(label)} (-?[\d.]+)$", output)
    return float(figure)


@pytest.mark.ray
@pytest.mark.slow
def test_own_data(run, tmp_path):
    output = run("own_data.py")
    assert output.startswith("600 rows, 3 features; classification of 'arrival' into 2 classes")
    assert find_figure("test accuracy:", output) > 0.85
    advice = output.rpartition("next: pouw ")[2].split()
    rows = pouw(*advice, cwd=tmp_path).stdout.splitlines()[1:]
    assert (len(rows), {row.split(",")[0] for row in rows}) == (600, {"late", "on time"})


@pytest.mark.ray
@pytest.mark.slow
def test_torch_model(run):
    output = run("torch_model.py")
    assert "Linear(in_features=2, out_features=32" in output
    assert find_figure("accuracy on new points:", output) > 0.85


@pytest.mark.ray
@pytest.mark.slow
def test_many_tasks(run):
    output = run("many_tasks.py")
    slow, fast = (find_figure(f"learning rate {rate}: accuracy", output) for rate in (0.001, 0.4))
    assert slow < 0.8 < fast
    assert find_figure("best:", output) != 0.001


@pytest.mark.ray
@pytest.mark.slow
def test_cheater(run):
    """Also shows that swapped weights are convicted with the default assurance."""
    output = run("cheater.py")
    assert sorted(re.findall(r"(?m)^(\S+) lost 10 coins: false_iteration$", output)) == ["miner-2", "miner-3"]
    assert find_figure("iterations discarded:", output) > 0
    assert find_figure("test accuracy without their updates:", output) >= 0.94


@pytest.mark.slow
def test_simulated_cheater(run):
    output = run("simulated_cheater.py")
    assert re.findall(r"(?m)^seed \d: offence (\w+),", output) == ["false_iteration"] * 3
    shirking, working = (
        find_figure(f"mean gain in coins when it {it}:", output) for it in ("shirks", "works")
    )
    assert shirking < 0 < working
