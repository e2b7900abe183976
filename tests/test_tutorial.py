"""docs/tutorial.md, followed from top to bottom as a reader follows it.

A block of `sh` is run, and a block of `text` shows what the block before it prints. Any other block is a
file, which the sentence before it names.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.pouw_ray.processes import pouw

pytestmark = pytest.mark.ray

CLONE = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
EXPECTED_FAILURE = re.compile(r"^(.*?) +# exits with (\d)$", re.MULTILINE)


def write_script(blocks, outputs):
    """One script for all blocks, so that `cd` and `export` last. Each block prints to a file of its own."""
    lines = ["set -e"]
    for number, (file_name, language, text) in enumerate(blocks):
        if language == "sh":
            commands = EXPECTED_FAILURE.sub(r"status=0; \1 || status=$?; test $status = \2", text)
            lines.append(f"{{\n{commands}}} > '{outputs}/{number:02}' 2>&1")
        elif language != "text":
            lines.append(f"cat > {file_name} <<'END'\n{text}END")
    return "\n".join(lines)


def list_words(text):
    """Figures and hashes differ from run to run, so whatever has a digit is left out."""
    return {word for word in re.findall(r"\w+", text) if not re.search(r"\d", word)}


@pytest.fixture
def folder(tmp_path):
    """Where the tutorial works. If it breaks off, its network is stopped all the same."""
    folder = tmp_path / "pouw-tutorial"
    yield folder
    if (folder / "home/network.json").exists():
        pouw("network", "down", "--home", folder / "home")


def test_the_tutorial_runs_as_written_and_prints_what_it_shows(tmp_path, folder):
    blocks = BLOCK.findall((CLONE / "docs/tutorial.md").read_text())
    outputs = tmp_path / "outputs"
    outputs.mkdir()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", write_script(blocks, outputs)],
        cwd=CLONE,
        env=os.environ | {"HOME": str(tmp_path), "PATH": path, "COLUMNS": "200"},
        check=False,
    )
    printed = {int(file.name): file.read_text() for file in sorted(outputs.iterdir())}
    assert done.returncode == 0, printed[max(printed)]

    for number, (_, language, shown) in enumerate(blocks):
        if language == "text":
            assert list_words(shown) <= list_words(printed[number - 1]), printed[number - 1]
    accuracies = re.findall(r"(?im)^test +accuracy:? ([\d.]+)", "".join(printed.values()))
    assert min(map(float, accuracies)) > 0.7
