"""The command line, as far as it goes without Ray."""

import json
import re
import subprocess
import sys

import pytest

import pouw_ray
from pouw_ray.tools import inspection
from tests.pouw_ray.processes import DIGITS, pouw, pouw_json

BAD_TASKS = {
    "not yaml": ("model: [", "task.yaml"),
    "unknown key": ("batchsize: 4", "batch_size"),
    "wrong shape": ("model: {layers: [{conv2d: {filters: 4, kernel: 3}}, {dense: {units: 10}}]}", "layer 1"),
    "wrong width": ("model: {layers: [{dense: {units: 3}}]}", "10"),
    "fee too low": ("fee: 0.001\ntau: 0.1", "fee"),
}


def refusal(*arguments, **options):
    done = pouw(*arguments, expect=2, **options)
    assert done.stdout == ""
    (line,) = done.stderr.splitlines()
    return line


@pytest.mark.parametrize(("text", "hint"), BAD_TASKS.values(), ids=BAD_TASKS)
def test_a_bad_task_gets_one_line_before_anything_starts(tmp_path, text, hint):
    (tmp_path / "task.yaml").write_text(text)
    line = refusal("train", DIGITS, "--task", "task.yaml", "--home", "home", cwd=tmp_path)
    assert hint in line
    assert [path.name for path in tmp_path.iterdir()] == ["task.yaml"]


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["train", "nowhere.csv"], "nowhere.csv"),
        (["train", DIGITS, "--task", "nowhere.yaml"], "nowhere.yaml"),
        (["train", DIGITS, "--miners", "1"], "miners"),
        (["train", DIGITS, "--out", DIGITS], "cannot write"),
        (["predict", "nowhere", DIGITS], "nowhere"),
        (["audit", "nowhere", DIGITS], "not a result"),
        (["chain", "verify", "--home", "nowhere"], "not the home"),
        (["task", "list", "--home", "nowhere"], "not the home"),
        (["task", "submit", DIGITS, "--home", "nowhere"], "pouw network up"),
        (["network", "up", "--home", "nowhere", "--set", "slot_interval=5"], "slot_interval_ms"),
        (["network", "up", "--home", "nowhere", "--replicas", "2"], "replicas"),
        (["network", "join", "pouw-invite-1-sxcca", "--home", "nowhere"], "cut short"),
        (["wallet", "new", "../ann", "--home", "nowhere"], "name"),
        (["wallet", "send", "ann", "ten", "--home", "nowhere"], "amount"),
        (["simulate", "nothing"], "honest"),
        (["simulate"], "honest"),
        (["roi", "--set", "minors=3"], "miners"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing_behind(tmp_path, arguments, hint):
    assert hint in refusal(*arguments, cwd=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_help_loads_nothing_heavy():
    script = "import sys, pouw_ray.cli; print(*{'ray', 'torch', 'numpy', 'chain'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_every_public_name_loads():
    assert [getattr(pouw_ray, name).__name__ for name in pouw_ray.__all__] == pouw_ray.__all__


COLUMN_FLAGS = ["--target", "--labels", "--kind", "--ignore", "--categorical"]
FORMAT_FLAGS = ["--missing", "--encoding", "--delimiter", "--decimal", "--header", "--sheet"]


@pytest.mark.parametrize("command", ["train", "inspect", "task submit", "predict"])
def test_a_command_that_reads_data_lists_the_flags_for_it(command):
    listed = re.findall(r"(?m)^  (--[a-z]+)", pouw(*command.split(), "--help").stdout)
    expected = FORMAT_FLAGS if command == "predict" else COLUMN_FLAGS + FORMAT_FLAGS
    assert [flag for flag in listed if flag in COLUMN_FLAGS + FORMAT_FLAGS] == expected


def test_the_data_flags_reach_the_reader(write):
    rows = "".join(f"{'ab'[row % 2]}|{row},5|{row % 3}|{row * 7}\n" for row in range(40))
    path = write(f"A title\nlabel|size|shelf|serial\n{rows}")
    flags = ["--target", "label", "--ignore", "serial", "--categorical", "shelf"]
    flags += ["--delimiter", "|", "--decimal", ",", "--header", "2"]
    options = {"ignore": ["serial"], "categorical": ["shelf"], "delimiter": "|", "decimal": ",", "header": 2}
    expected = inspection.describe(pouw_ray.Dataset.read(path, "label", **options))
    assert pouw_json("inspect", path, *flags) == expected


@pytest.mark.parametrize("name", ["chain", "actors"])
def test_a_users_file_that_hides_our_package_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").touch()
    (tmp_path / "driver.py").write_text("import pouw_ray\npouw_ray.Dataset\n")
    done = subprocess.run(
        [sys.executable, tmp_path / "driver.py"], capture_output=True, text=True, check=False
    )
    assert f"{name}.py hides pouw-ray's own package" in done.stderr.splitlines()[-1]


def test_doctor_measures_the_back_ends_that_pass():
    found = pouw_json("doctor")
    passing = {backend["name"]: backend for backend in found["backends"] if backend["passed"]}
    assert found["chosen"] in passing
    assert all(backend["samples_per_second"] > 0 for backend in passing.values())
    assert all(backend["reason"] for backend in found["backends"] if not backend["passed"])


def test_simulate_lists_its_scenarios_and_gives_one_trace_for_one_seed():
    assert {"honest", "chaos"} <= set(pouw("simulate", "--list").stdout.splitlines())
    runs = [
        pouw("simulate", "honest", "--seed", 3, "--json", environment={"PYTHONHASHSEED": n}) for n in "12"
    ]
    assert runs[0].stdout == runs[1].stdout
    printed = json.loads(runs[0].stdout)
    assert list(printed) == ["scenario", "seed", "ok", "trace_hash", "timeline", "outcome", "broken"]
    assert printed["ok"]
    assert printed.items() <= pouw_ray.simulate("honest", seed=3).items()


def test_a_stopped_network_says_so(tmp_path):
    assert json.loads(pouw("network", "status", "--home", tmp_path, "--json", expect=1).stdout) == {
        "running": False
    }
    assert pouw_json("network", "down", "--home", tmp_path) == {"running": False, "was_running": False}
