"""The cluster files, as far as they can be checked with no machine, network or credentials."""

import shlex
from configparser import ConfigParser

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config
from typer.main import get_command

from pouw_ray.cli import app
from tests.cluster.machines import CLONE


@pytest.fixture(params=["cluster.yaml", "examples/aws-gpu.yaml", "examples/join.yaml"])
def config(request):
    return prepare_config(yaml.safe_load((CLONE / request.param).read_text()))


def test_it_fits_rays_schema_and_asks_for_a_token(config):
    validate_config(config)
    assert config["auth_mode"] == "token"


def test_every_machine_installs_the_wheel_of_this_version(config):
    setup = ConfigParser()
    setup.read(CLONE / "setup.cfg")
    wheel = f"pouw_ray-{setup['metadata']['version']}-py3-none-any.whl"
    shipped = {local: remote for remote, local in config["file_mounts"].items()}
    for commands in (config["head_setup_commands"], config["worker_setup_commands"]):
        installs = [command for command in commands if ".whl" in command]
        assert installs
        assert all(shipped[f"dist/{wheel}"] in command for command in installs)


def test_the_joining_file_is_the_tested_one_and_a_join_that_waits_for_its_machines():
    plain, site = (yaml.safe_load((CLONE / it).read_text()) for it in ("cluster.yaml", "examples/join.yaml"))
    words = shlex.split(site["head_start_ray_commands"].pop())
    assert site["file_mounts"].pop(words[words.index("<") + 1]) == "~/pouw-invite"
    assert site | {"cluster_name": plain["cluster_name"]} == plain
    join = get_command(app).commands["network"].commands["join"]
    given = join.make_context("join", words[words.index("join") + 1 : words.index("<")]).params
    assert (given["invite"], given["machines"]) == ("-", 1 + len(site["provider"]["worker_ips"]))
