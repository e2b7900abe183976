"""The thread that drives one role: packets and timers in, writes and effects out."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import ray

from actors.cluster.courier import Courier
from actors.cluster.directory import Directory
from actors.cluster.metrics import Metrics
from actors.cluster.neighbours import Door, Neighbours
from actors.context import Output, Setup
from actors.role import Role
from actors.store import LmdbStore, StoreError

logger = logging.getLogger(__name__)

_MAX_INBOX = 16_384
_MAX_PACKETS_PER_STEP = 256
_PAUSE_AFTER_FAULT_SECONDS = 1.0


def read_clock_ms() -> int:
    return time.time_ns() // 1_000_000


class Runner:
    def __init__(self, name: str, make_role: Callable[[Setup], Role], setup: Setup, store: LmdbStore) -> None:
        self._make_role, self._setup, self._store = make_role, setup, store
        self._directory, self._metrics = Directory(), Metrics(name)
        self.gossip: Callable[[bytes], None] | None = None
        # When it overflows the oldest packets are lost, and their senders repeat what still matters.
        self._inbox: deque[bytes] = deque(maxlen=_MAX_INBOX)
        self._orders: deque[tuple[Callable[[Role], Any], Future[Any]]] = deque()
        machine = ray.get_runtime_context().get_node_id()
        self._door, self._neighbours = Door(machine, setup.keys.node), Neighbours(machine)
        self.faults = 0
        # The last fault, until the role next writes to its store.
        self.error = ""

    def start(self) -> None:
        threading.Thread(target=self._run, name="role", daemon=True).start()

    def deliver(self, *packets: bytes) -> None:
        self._inbox.extend(packets)
        self._door.knock()

    def order(self, action: Callable[[Role], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._orders.append((action, future))
        self._door.knock()
        return future

    def _run(self) -> None:
        """A role keeps all that matters in its store, so the cure for any fault is to build it again."""
        while True:
            try:
                self._drive()
            except Exception as error:
                logger.exception("the role failed, and starts again from its store")
                self.faults += 1
                self.error = str(error) if isinstance(error, StoreError) else f"{error!r}; see its log"
                while self._orders:
                    self._orders.popleft()[1].set_exception(error)
                time.sleep(_PAUSE_AFTER_FAULT_SECONDS)

    def _drive(self) -> None:
        replicas = self._directory.list_replicas()
        role = self._make_role(replace(self._setup, replicas=replicas))
        courier = Courier(self._directory, self._neighbours, self.gossip)
        wake_ms = 0
        while self._directory.list_replicas() == replicas:
            wait_ms = 0 if self._inbox or self._orders else min(wake_ms - read_clock_ms(), 1_000)
            packets = self._door.collect(wait_ms / 1_000, _MAX_PACKETS_PER_STEP)
            while self._orders:
                action, future = self._orders[0]
                result, output = role.command(read_clock_ms(), partial(action, role))
                self._finish(courier, output)
                future.set_result(result)
                self._orders.popleft()
            packets += [self._inbox.popleft() for _ in range(min(len(self._inbox), _MAX_PACKETS_PER_STEP))]
            wake_ms = self._finish(courier, role.handle(read_clock_ms(), packets))
            self._metrics.record(role, courier, len(packets))

    def _finish(self, courier: Courier, output: Output) -> int:
        self._store.commit(output.writes)
        if output.writes:
            self.error = ""
        courier.perform(output.effects)
        return output.wake_ms
