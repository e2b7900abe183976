"""The demo under `uv run`, for a user who is not root and may write only to a temporary folder."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

from tests.actors.cluster.hosts import can_make_hosts
from tests.cluster.machines import CLONE

pytestmark = [
    pytest.mark.ray,
    pytest.mark.slow,
    pytest.mark.skipif(not can_make_hosts(), reason="needs root, iproute2 and util-linux"),
]

GIB = 1 << 30
PYTHON = f"python3.{sys.version_info.minor}"
OWN_RAY = """
import ray
import pouw_ray as pouw
from actors.cluster import ray_internals

with ray_internals.on_loopback(), ray_internals.lean_node(None):
    ray.init("local", num_cpus=4, object_store_memory=10**8, _node_ip_address="127.0.0.1", _temp_dir="{}")
assert "uv run" in ray.get_runtime_context().runtime_env["py_executable"]
with pouw.Network.start() as network:
    assert all(node["is_up"] for node in network.status()["nodes"])
"""


@pytest.fixture(scope="module")
def folder():
    """Not one of pytest's, which no other user can enter. It has a uv project whose environment exists."""
    folder = Path(tempfile.mkdtemp(prefix="c", dir="/tmp"))
    venv = folder / "project/.venv"
    packages = venv / f"lib/{PYTHON}/site-packages"
    for place in (
        packages,
        venv / "bin",
        *(folder / it for it in ("python", "dependencies", "source", "tmp")),
    ):
        place.mkdir(parents=True)
    (folder / "uv").touch()
    (folder / "project/pyproject.toml").write_text('[project]\nname = "study"\nversion = "1"\n')
    (venv / ".gitignore").write_text("*\n")
    (venv / "pyvenv.cfg").write_text(f"home = {folder}/python/bin\n")
    (venv / "bin/python").symlink_to(folder / "python/bin" / PYTHON)
    (packages / "install.pth").write_text(f"{folder}/source\n{folder}/dependencies\n")
    folder.chmod(0o755)
    (folder / "tmp").chmod(0o1777)
    yield folder
    shutil.rmtree(folder)


def run(folder, limit_bytes, *arguments, variables=()):
    uv = pytest.importorskip("uv").find_uv_bin()
    script = ["unshare", "--mount", "bash", Path(__file__).with_name("container.sh"), folder, limit_bytes]
    mounts = [sys.base_prefix, sysconfig.get_path("purelib"), CLONE, uv]
    command = [*script, *mounts, *variables, "uv", "run", "--no-sync", "python", *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)


def test_the_demo_runs_in_3_gib(folder):
    done = run(folder, 3 * GIB, "-m", "pouw_ray", "demo", "--json", "--out", folder / "tmp/result")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["test_metrics"]["accuracy"] >= 0.94
    assert (folder / "tmp/result/result.json").stat().st_uid not in (0, os.geteuid())
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("command", ["demo --out {}/unused", "network up --home {}/home"])
def test_2_gib_get_a_clear_message(folder, command):
    done = run(folder, 2 * GIB, "-m", "pouw_ray", *command.format(folder / "tmp").split())
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert "has 1.8 of its 2.0 GiB free; give it 3 GiB" in done.stderr.splitlines()[-1]


def test_a_network_starts_on_a_ray_that_the_program_began_under_uv(folder):
    home = folder / "tmp"
    # Without this file in its HOME, a Ray head asks cloud metadata services which cloud it is on.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    variables = [f"HOME={home}", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0", "RAY_USAGE_STATS_ENABLED=0"]
    done = run(folder, 8 * GIB, "-c", OWN_RAY.format(home / "ray"), variables=variables)
    assert done.returncode == 0, done.stderr
