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

from actors.cluster.courier import Courier
from actors.cluster.directory import Directory
from actors.cluster.metrics import Metrics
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
        self._wake = threading.Event()
        self.faults = 0
        # The last fault, until the role next writes to its store.
        self.error = ""

    def start(self) -> None:
        threading.Thread(target=self._run, name="role", daemon=True).start()

    def deliver(self, *packets: bytes) -> None:
        self._inbox.extend(packets)
        self._wake.set()

    def order(self, action: Callable[[Role], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._orders.append((action, future))
        self._wake.set()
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
        role, courier = (
            self._make_role(replace(self._setup, replicas=replicas)),
            Courier(self._directory, self.gossip),
        )
        wake_ms = 0
        while self._directory.list_replicas() == replicas:
            if not self._inbox and not self._orders and (wait_ms := wake_ms - read_clock_ms()) > 0:
                self._wake.wait(min(wait_ms, 1_000) / 1_000)
            self._wake.clear()
            while self._orders:
                action, future = self._orders[0]
                result, output = role.command(read_clock_ms(), partial(action, role))
                self._finish(courier, output)
                future.set_result(result)
                self._orders.popleft()
            packets = [self._inbox.popleft() for _ in range(min(len(self._inbox), _MAX_PACKETS_PER_STEP))]
            wake_ms = self._finish(courier, role.handle(read_clock_ms(), packets))
            self._metrics.record(role, courier, len(packets))

    def _finish(self, courier: Courier, output: Output) -> int:
        self._store.commit(output.writes)
        if output.writes:
            self.error = ""
        courier.perform(output.effects)
        return output.wake_ms
