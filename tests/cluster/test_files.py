"""The cluster files, as far as they can be checked with no machine, network or credentials."""

from configparser import ConfigParser

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

from tests.cluster.machines import CLONE


@pytest.fixture(params=["cluster.yaml", "examples/aws-gpu.yaml"])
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
