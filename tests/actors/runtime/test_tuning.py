import os
import subprocess
import sys

from actors.runtime.tuning import HeapTrimmer


def list_trims(step_seconds, steps):
    trimmer = HeapTrimmer(0.0)
    return [it for it in range(1, steps + 1) if trimmer.note_step(it * step_seconds, step_seconds, False)]


def test_a_busy_role_trims_every_few_seconds_but_not_after_each_long_step():
    assert list_trims(0.125, 70) == [32, 64]
    assert list_trims(5.0, 20) == [8, 16]


def test_a_role_trims_once_when_it_rests_after_a_long_step():
    trimmer = HeapTrimmer(0.0)
    assert not trimmer.note_step(0.1, 0.001, is_resting=True)
    assert not trimmer.note_step(1.0, 0.5, is_resting=False)
    assert trimmer.note_step(1.1, 0.001, is_resting=True)
    assert not trimmer.note_step(1.2, 0.001, is_resting=True)


def test_confining_a_process_holds_for_its_old_threads_and_for_thread_pools():
    code = """
import os, threading
from actors.runtime.tuning import confine_process
thread = threading.Thread(target=threading.Event().wait, daemon=True)
thread.start()
confine_process(1, "a home")
print(len(os.sched_getaffinity(0) | os.sched_getaffinity(thread.native_id)), os.environ["OMP_NUM_THREADS"])
"""
    environment = os.environ | {"OMP_NUM_THREADS": "8"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "1 1\n"
