import threading
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from actors.runtime.cores import count_cores
from actors.runtime.memory import Memory
from chain.errors import Invalid
from chain.task.audit.full_audit import replay_history, replay_in_turn
from chain.work import Dense, Flatten
from pouw_ray.result import audit_threads
from pouw_ray.result.audit_threads import ThreadedReplay, count_threads
from tests.actors.runtime.test_memory import lay_out
from tests.chain.task.audit.trainer import Trainer
from tests.chain.task.scribe import make_assignment


def judge(trainer, replay_miners):
    """The verdict, and the thread of each report of progress."""
    calls = []
    history = trainer.assignment, trainer.committees, trainer.data, trainer.slots
    try:
        return replay_history(*history, lambda: calls.append(threading.get_ident()), replay_miners), calls
    except Invalid as error:
        return str(error), set(calls)


def on_threads(count):
    return lambda replay, on_iteration: ThreadedReplay(replay).run(count, on_iteration)


def test_threads_agree_with_one_core_on_a_true_history():
    trainer = Trainer()
    trainer.train_run()
    expected = 6, [threading.get_ident()] * 6
    assert [judge(trainer, it) for it in (replay_in_turn, on_threads(2), on_threads(5))] == [expected] * 3


def test_threads_agree_with_one_core_on_a_false_history():
    trainer = Trainer(auditors=0)
    trainer.train(2, loss=0.0)
    trainer.train(1)
    trainer.train(1, loss=0.0)
    trainer.train_run()
    expected = (
        f"wrong metrics: iteration 1 of miner {trainer.miners[1].node.hex()[:16]}",
        {threading.get_ident()},
    )
    assert [judge(trainer, it) for it in (replay_in_turn, on_threads(2), on_threads(5))] == [expected] * 3


def stage(replay_miner):
    return ThreadedReplay(SimpleNamespace(miners=[[0], [0]], open_run=object, replay_miner=replay_miner))


def test_the_first_miners_fault_is_named_though_anothers_was_found_sooner():
    threads, has_begun = {}, threading.Event()

    def replay_miner(run, miner):
        threads[miner] = threading.current_thread()
        if miner == 0:
            has_begun.wait()
            threads[1].join()
        has_begun.set()
        raise ValueError(f"miner {miner}")

    with pytest.raises(ValueError, match="miner 0"):
        stage(replay_miner).run(2, lambda: None)


def test_ctrl_c_stops_a_thread_in_the_middle_of_an_iteration():
    has_begun, busy, finished = threading.Event(), [], []

    def replay_miner(run, miner):
        if miner == 1:
            busy.append(threading.current_thread())
            has_begun.set()
            finished.append(sum(1 for _ in range(10**9)))
        has_begun.wait()
        yield

    def press_ctrl_c():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stage(replay_miner).run(2, press_ctrl_c)
    assert not finished and not busy[0].is_alive()


@pytest.mark.parametrize(
    ("width", "iterations", "free_gb", "backend", "threads"),
    [
        (2048, [500] * 8, 64, "cpu-int8", 4),
        (2048, [500, 0, 500], 64, "cpu-int8", 2),
        (2048, [500] * 8, 1, "cpu-int8", 2),
        (2048, [500] * 8, 0, "cpu-int8", 1),
        (2048, [500] * 8, 64, "gpu", 1),
        (2048, [2, 2], 64, "cpu-int8", 1),
        (32, [10**6] * 8, 64, "cpu-int8", 1),
    ],
)
def test_threads_are_bounded_by_cores_miners_memory_and_work(
    monkeypatch, width, iterations, free_gb, backend, threads
):
    monkeypatch.setattr(audit_threads, "count_cores", lambda: 4)
    monkeypatch.setattr(audit_threads, "measure_memory", lambda: Memory(10**12, free_gb * 10**9))
    monkeypatch.setattr(audit_threads, "warm_up", lambda config: backend)
    definition = make_assignment().definition
    config = replace(definition.config, layers=(Flatten(), Dense(width), Dense(width), Dense(10)))
    assert count_threads(replace(definition, config=config), iterations) == threads


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "1600000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 200_000, "cpu/cpu.cfs_period_us": 100_000}, 2),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}, 8),
    ],
)
def test_cores_are_bounded_by_affinity_and_quota(tmp_path, monkeypatch, membership, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: set(range(8)))
    assert count_cores(lay_out(tmp_path, membership, files)) == cores
