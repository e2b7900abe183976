"""What an install brings with it. `make test-wheels` checks that none of it needs a compiler."""

import re
from configparser import ConfigParser
from importlib.metadata import files, metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

CLONE = Path(__file__).parents[1]
SETUP = ConfigParser()
SETUP.read(CLONE / "setup.cfg")
TESTED_TORCH = Version(re.search(r"(?m)^torch==(.*)$", (CLONE / "constraints.txt").read_text())[1])


def list_requirements(text, **environment):
    found = map(Requirement, text.strip().splitlines())
    return {it.name: it for it in found if it.marker is None or it.marker.evaluate(environment)}


DIRECT = list_requirements(SETUP["options"]["install_requires"])
EXTRAS = SETUP["options.extras_require"]


@pytest.mark.parametrize("name", [*DIRECT, *list_requirements(EXTRAS["transformers"])])
def test_no_direct_dependency_is_gpl_or_lgpl(name):
    found = metadata(name)
    classifiers = [it for it in found.get_all("Classifier", []) if it.startswith("License")]
    # Some give a licence's whole text, whose first line names it.
    stated = [found.get("License-Expression", ""), found.get("License", "").partition("\n")[0], *classifiers]
    if not any(stated):
        stated = [it.read_text() for it in files(name) if it.name.upper().startswith("LICEN")]
    assert any(stated)
    assert not re.search("GPL|General Public", " ".join(stated), re.IGNORECASE)


@pytest.mark.parametrize(("python", "has_wheel"), [("3.11", True), ("3.12", True), ("3.13", False)])
def test_blspy_is_asked_for_only_where_it_has_a_wheel(python, has_wheel):
    asked = list_requirements(SETUP["options"]["install_requires"], python_version=python)
    assert ("blspy" in asked) is has_wheel


def test_no_install_takes_a_later_torch_than_the_tested_one():
    later = [f"{TESTED_TORCH.major}.{TESTED_TORCH.minor + 1}.0", f"{TESTED_TORCH.major + 1}.0.0"]
    builds = [f"{TESTED_TORCH}{build}" for build in ("", "+cpu", "+cu130")]
    for requirement in (DIRECT["torch"], list_requirements(EXTRAS["gpu"])["torch"]):
        assert list(requirement.specifier.filter([*builds, *later])) == builds


def test_the_readme_installs_the_tested_torch():
    assert set(re.findall(r"torch==(\S+)", (CLONE / "README.md").read_text())) == {str(TESTED_TORCH)}
