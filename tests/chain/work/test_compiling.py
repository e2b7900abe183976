import os
import subprocess
import sys

import pytest
from filelock import FileLock

from chain.work.backends.spare_cache import find_spare_cache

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


def start(folder, root, turn_seconds, **settings):
    """Returns a process that waits for the end of its input, and its folder of compiled kernels."""
    variables = os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(folder)} | settings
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


@pytest.mark.slow
def test_without_a_writable_cache_a_temporary_one_is_shared(tmp_path, pytestconfig):
    (tmp_path / "module.py").write_text(MODULE)
    # Not even root can make a folder where a file is.
    (blocked := tmp_path / "__pycache__").touch()
    settings = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    processes, caches = zip(
        *(start(tmp_path, pytestconfig.rootpath, 200, **settings) for _ in range(2)), strict=True
    )
    assert finish(processes) == ["compiled", "loaded"]
    assert caches[0].startswith(f"{tmp_path}/pouw-kernels-{os.geteuid()}/")


def test_a_temporary_cache_that_another_user_could_fill_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = tmp_path / f"pouw-kernels-{os.geteuid()}"
    assert find_spare_cache() == find_spare_cache() == str(folder)
    folder.chmod(0o777)
    assert find_spare_cache() is None
    folder.chmod(0o700)
    folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    assert find_spare_cache() is None
    stranger = os.geteuid() + 1
    (tmp_path / f"pouw-kernels-{stranger}").mkdir(mode=0o700)
    monkeypatch.setattr("os.geteuid", lambda: stranger)
    assert find_spare_cache() is None
