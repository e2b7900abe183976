"""If these fail, the arithmetic has changed, and nodes of different releases would convict each other."""

import json
import os
import platform
import subprocess
import sys
from typing import get_args

import pytest

from benchmarks.hardware import OTHER_HARDWARE
from chain.work.config.optimizers import OPTIMIZERS
from chain.work.config.schedules import SCHEDULES
from chain.work.config.training_config import Initializer, LossName, Precision
from chain.work.layers import LAYERS
from tests.chain.work.golden import CONFIGS, compute_all


def test_every_back_end_gives_the_committed_hashes(backend, golden_hashes):
    assert compute_all(backend) == golden_hashes


@pytest.mark.parametrize(
    ("hardware", "threads"), [("this", 2), pytest.param("avx2", 1, marks=pytest.mark.slow), ("sse", 1)]
)
def test_other_threads_and_instruction_sets_give_them_too(hardware, threads, golden_hashes, pytestconfig):
    if hardware != "this" and platform.machine() != "x86_64":
        pytest.skip("only an x86-64 processor can imitate older ones")
    # Waiting threads must not spin: beside other work they would starve the one that they wait for.
    threading = {
        "OMP_NUM_THREADS": str(threads),
        "OMP_WAIT_POLICY": "passive",
        "OPENBLAS_THREAD_TIMEOUT": "4",
    }
    output = subprocess.check_output(
        [sys.executable, "-m", "tests.chain.work.golden", str(threads)],
        cwd=pytestconfig.rootpath,
        env=os.environ | threading | OTHER_HARDWARE.get(hardware, {}),
    )
    found = json.loads(output)
    assert {f"numpy {threads}", f"cpu-float32 {threads}"} <= found.keys()
    assert hardware == "this" or (f"cpu-int8 {threads}" in found) == (hardware == "avx2")
    assert found == dict.fromkeys(found, golden_hashes)


def test_the_runs_cover_everything_that_a_config_can_name():
    configs = CONFIGS.values()
    assert {type(layer) for config in configs for layer in config.layers} == {*LAYERS.values()}
    assert {type(config.optimizer) for config in configs} == {*OPTIMIZERS.values()}
    assert {type(config.schedule) for config in configs} == {*SCHEDULES.values()}
    for field, names in ("loss", LossName), ("initializer", Initializer), ("precision", Precision):
        assert {getattr(config, field) for config in configs} == {*get_args(names)}


def test_no_two_runs_share_a_hash(golden_hashes):
    hashes = [digest for run in golden_hashes.values() for digest in run.values()]
    assert len(set(hashes)) == len(hashes)
