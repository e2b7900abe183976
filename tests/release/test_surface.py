"""What a program could rely on in the release is still there. Today's package may offer more."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from actors.roles.catalogue import find_role
from actors.runtime.home import Home
from chain.params import LOCAL
from pouw_ray.hosting.settings import list_members
from tests.release import surface
from tests.release.released import V1, keep_keys, read_pinned

PINNED = read_pinned("surface")
TESTS = Path(__file__).parents[1]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Each was 3, and is now None, since a joined home has other numbers. A test below holds the others to 3.
LEFT_TO_THE_HOME = ("miners", "supervisors", "replicas")
for parameter in PINNED["python"]["Network.start"]["parameters"]:
    if parameter["name"] in LEFT_TO_THE_HOME:
        parameter["default"] = "None"
for flag in LEFT_TO_THE_HOME:
    PINNED["commands"]["pouw network up"]["options"][f"--{flag}"]["default"] = "None"


def takes_old_calls(old, new):
    """The old parameters keep their names, places and defaults, and every new one may be left out."""
    placed = [it for it in old if it["kind"] in POSITIONAL]
    is_kept = new[: len(placed)] == placed and all(it in new for it in old)
    return is_kept and all(it["default"] or it["kind"].startswith("VAR_") for it in new if it not in old)


def test_the_public_names_take_the_same_calls():
    today = surface.describe_python()
    assert [name for name in PINNED["python"] if name not in today] == []
    for name, old in PINNED["python"].items():
        assert today[name]["kind"] == old["kind"], name
        assert takes_old_calls(old.get("parameters", []), today[name].get("parameters", [])), name


def test_a_home_that_is_no_site_still_gets_three_nodes_of_each_role(tmp_path):
    counts = dict.fromkeys(("replica", "miner", "supervisor", "verifier", "evaluator"))
    names = list_members(Home(tmp_path), None, counts, LOCAL, is_site=False)
    assert Counter(map(find_role, names)) == {**dict.fromkeys(counts, 3), "client": 1}


def test_the_commands_take_the_same_arguments_and_flags():
    today = surface.describe_commands()
    assert [name for name in PINNED["commands"] if name not in today] == []
    for name, old in PINNED["commands"].items():
        arguments, options, count = today[name]["arguments"], today[name]["options"], len(old["arguments"])
        assert arguments[:count] == old["arguments"], name
        assert keep_keys(options, old["options"]) == old["options"], name
        added = [*arguments[count:], *(it for flag, it in options.items() if flag not in old["options"])]
        assert all(it["default"] is not None for it in added), name


def test_the_explorer_answers_on_the_same_routes(released):
    pages = surface.fetch_pages(released.folder / "finished", PINNED["routes"])
    assert "miner-2" in pages[f"/tasks/{released.read_summary('conviction')['task_id']}"]
    assert released.printed["homes"]["finished"]["chain show 2"]["hash"] in pages["/blocks/2"]


def test_the_local_commands_print_the_same_keys(released, tmp_path):
    result, data = released.find_result("conviction"), released.find_data("conviction")
    assert surface.find_lost_keys(surface.run_local_commands(result, data, tmp_path)) == {}


@pytest.mark.ray
@pytest.mark.parametrize("script", sorted(V1.glob("examples/*.py")), ids=lambda path: path.name)
def test_a_released_example_runs(script, tmp_path):
    today = TESTS.parent / "examples" / script.name
    is_unchanged = today.exists() and today.read_bytes() == script.read_bytes()
    if is_unchanged and f'run("{script.name}")' in (TESTS / "test_examples.py").read_text():
        pytest.skip("tests/test_examples.py runs this very script")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "accuracy" in done.stdout
