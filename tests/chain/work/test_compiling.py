import os
import subprocess
import sys

from filelock import FileLock

MODULE = """
import sys
from chain.work.backends import compiling

compiling._TURN_SECONDS = float(sys.argv[1])

@compiling.kernel
def double(x):
    return 2 * x

print(double.stats.cache_path, flush=True)
sys.stdin.read()
assert double(21) == 42
print("compiled" if double.stats.cache_misses else "loaded")
"""


def start(folder, root, turn_seconds):
    """Returns a process that waits for the end of its input, and its folder of compiled kernels."""
    variables = os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, folder / "module.py", str(turn_seconds)]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=variables
    )
    return process, process.stdout.readline().strip()


def finish(processes):
    for process in processes:
        process.stdin.close()
    outputs = []
    for process in processes:
        with process:
            outputs.append(process.stdout.read().strip())
    return sorted(outputs)


def test_of_processes_that_want_a_kernel_at_once_only_one_compiles_it(tmp_path, pytestconfig):
    (tmp_path / "module.py").write_text(MODULE)
    processes = [start(tmp_path, pytestconfig.rootpath, 200)[0] for _ in range(2)]
    assert finish(processes) == ["compiled", "loaded"]


def test_a_frozen_process_does_not_keep_the_turn_for_ever(tmp_path, pytestconfig):
    (tmp_path / "module.py").write_text(MODULE)
    process, cache = start(tmp_path, pytestconfig.rootpath, 0.1)
    with FileLock(f"{cache}/compiling.lock"):
        assert finish([process]) == ["compiled"]
