import os
import signal

import pytest
import ray

from actors.cluster.connection import RayConnection
from actors.cluster.directory import NAMESPACE, WINDOW_CALLS, BoundedCaller, find_actor
from actors.runtime.inbox import LARGE_BUDGET_BYTES
from tests.pouw_ray.processes import wait_until

pytestmark = pytest.mark.ray


@pytest.fixture
def session():
    session = RayConnection(None)
    yield
    session.close()


def test_calls_to_a_frozen_actor_stop_piling_up_and_resume_when_it_thaws(session):
    @ray.remote
    class Peer:
        def read_pid(self):
            return os.getpid()

    peer = Peer.options(name="peer", namespace=NAMESPACE).remote()
    pid, line = ray.get(peer.read_pid.remote()), BoundedCaller(find_actor("peer"))
    other_line = BoundedCaller(find_actor("peer"))
    os.kill(pid, signal.SIGSTOP)
    try:
        sent = [line.call("read_pid") for _ in range(3 * WINDOW_CALLS)]
        large = [other_line.call("read_pid", size=LARGE_BUDGET_BYTES // 4) for _ in range(10)]
        small = other_line.call("read_pid", size=100)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert len(list(filter(None, sent))) == WINDOW_CALLS
    assert ray.get(wait_until(lambda: line.call("read_pid"))) == pid
    assert (len(list(filter(None, large))), ray.get(small)) == (4, pid)
    assert wait_until(lambda: other_line.call("read_pid", size=LARGE_BUDGET_BYTES))
