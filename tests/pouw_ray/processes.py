"""Running `pouw` as a user does, and watching the processes that it starts."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

POUW = [sys.executable, "-m", "pouw_ray"]
DIGITS = Path(__file__).parents[2] / "actors/datasets/digits.csv.gz"


def pouw(*arguments, expect=0, environment=None, prefix=(), cwd=None):
    variables = os.environ | (environment or {})
    command = [*prefix, *POUW, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=variables, cwd=cwd, check=False)
    assert done.returncode == expect, done.stderr
    return done


def pouw_json(*arguments, **options):
    return json.loads(pouw(*arguments, "--json", **options).stdout)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.1)
    return value


def list_living(processes):
    living = []
    for process in processes:
        with suppress(psutil.Error):
            living += [process] if process.status() != psutil.STATUS_ZOMBIE else []
    return living


def start_until_training(*arguments):
    """Returns the command's process, once iterations are being recorded, and all its descendants."""
    # A test run that a shell has put in the background ignores SIGINT, and its children would too.
    interruptible = ["env", "--default-signal=INT", *POUW]
    command = subprocess.Popen(
        [*interruptible, *map(str, arguments)], stderr=subprocess.PIPE, text=True, process_group=0
    )
    assert any(line.startswith("training: epoch") for line in command.stderr)
    return command, psutil.Process(command.pid).children(recursive=True)
