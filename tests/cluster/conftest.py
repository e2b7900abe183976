"""`ray up cluster.yaml`, run from an operator's machine against a head and two workers."""

import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from tests.cluster.machines import CLONE, DEPENDENCIES, Machine, Switch, find_obstacle
from tests.pouw_ray.processes import wait_until

PYTHON = Path(sys.executable).resolve()
VENV = "~/pouw-ray/venv"
MAKE_VENV = f"{PYTHON} -m venv --without-pip {VENV}"
LINK_DEPENDENCIES = (
    f"echo {DEPENDENCIES} > {VENV}/lib/python3.{sys.version_info.minor}/site-packages/dependencies.pth && "
    f"cd {VENV}/bin && "
    """printf '#!%s/python\\nfrom ray.scripts.scripts import main\\nmain()\\n' "$PWD" > ray && """
    """printf '#!/bin/sh\\nexec %s/python -m pip "$@" --no-index\\n' "$PWD" > pip && """
    "chmod +x ray pip"
)


def pytest_collection_modifyitems(config, items):
    """A default for -m would not do, since `-m "not ray"` would replace it."""
    if "cluster" not in config.option.markexpr:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("cluster")])
        items[:] = [item for item in items if not item.get_closest_marker("cluster")]


@dataclass(frozen=True)
class Cluster:
    operator: Machine
    head: Machine
    workers: tuple[Machine, ...]

    @property
    def machines(self):
        return (self.head, *self.workers)

    def count_live_machines(self):
        """From the autoscaler's log, which holds what `ray status` prints and costs nothing to read."""
        log = "".join(map(Path.read_text, self.head.folder.glob("tmp/ray/session_2*/logs/monitor.log")))
        return int([0, *re.findall(r"Active:\n (\d+) ", log)][-1])


def derive_config(cluster):
    """cluster.yaml with the addresses and the user filled in, and two set-up commands that work offline."""
    config = yaml.safe_load((CLONE / "cluster.yaml").read_text())
    config["provider"]["head_ip"] = cluster.head.address
    config["provider"]["worker_ips"] = [worker.address for worker in cluster.workers]
    config["auth"]["ssh_user"] = "root"
    commands = config["setup_commands"]
    for start, offline in (("python3 -m venv", MAKE_VENV), ("pip install --constraint", LINK_DEPENDENCIES)):
        (index,) = (index for index, command in enumerate(commands) if command.startswith(start))
        commands[index] = offline
    return config


def copy_clone(destination):
    """With its wheel. Building in the clone itself would leave files there."""
    for package in ("actors", "chain", "pouw_ray"):
        shutil.copytree(CLONE / package, destination / package, ignore=shutil.ignore_patterns("__pycache__"))
    for file in (*CLONE.glob("*.md"), *CLONE.glob("*.toml"), CLONE / "setup.cfg", CLONE / "constraints.txt"):
        shutil.copy(file, destination)
    build = "-m pip wheel --quiet --no-deps --no-index --no-build-isolation --wheel-dir dist ."
    subprocess.run([sys.executable, *build.split()], cwd=destination, check=True)


@pytest.fixture(scope="module")
def switch(tmp_path_factory):
    if obstacle := find_obstacle():
        pytest.skip(obstacle)
    switch = Switch(tmp_path_factory.mktemp("machines"))
    yield switch
    switch.close()


@pytest.fixture(scope="module")
def cluster(switch):
    operator, head = switch.add_machine("operator", 2), switch.add_machine("head", 10)
    cluster = Cluster(operator, head, (switch.add_machine("worker1", 11), switch.add_machine("worker2", 12)))
    copy_clone(operator.home / "clone")
    (operator.home / "clone/cluster.yaml").write_text(yaml.safe_dump(derive_config(cluster)))
    shutil.copy(switch.key, operator.home / ".ssh/pouw-ray")
    (operator.home / ".bashrc").write_text(f"source {VENV}/bin/activate\n")
    operator.run(f"{MAKE_VENV} && {LINK_DEPENDENCIES}")
    operator.run("cd clone && ray up --yes cluster.yaml")
    wait_until(lambda: cluster.count_live_machines() == 3, 300)
    return cluster
