"""The thread that drives one role: packets and timers in, writes and effects out."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from actors.core.context import RoleSetup, StepResult
from actors.core.role import Role
from actors.runtime.gpu import GpuShare
from actors.runtime.inbox import Inbox
from actors.runtime.ipc import IpcListener
from actors.runtime.store import LmdbStore, StoreError
from actors.runtime.transport import Transport
from actors.runtime.tuning import HeapTrimmer
from chain.errors import UpgradeNeededError

logger = logging.getLogger(__name__)

_MAX_PACKETS_PER_STEP = 256
_PAUSE_AFTER_FAULT_SECONDS = 1.0


def read_clock_ms() -> int:
    return time.time_ns() // 1_000_000


class RoleRunner:
    """Drives one role on a thread of its own. Other threads reach it only through `deliver` and `order`."""

    def __init__(
        self,
        make_role: Callable[[RoleSetup], Role],
        setup: RoleSetup,
        store: LmdbStore,
        transport: Transport,
        listener: IpcListener,
        gpu: GpuShare,
        on_step: Callable[[Role, int], None],
    ) -> None:
        """`on_step` sees the role after each step, with the number of packets that it took in."""
        self._make_role, self._setup, self._store, self._gpu = make_role, setup, store, gpu
        self._transport, self._listener, self._on_step = transport, listener, on_step
        self._inbox = Inbox(limits_bytes=setup.gateway is not None)
        self._orders: deque[tuple[Callable[[Role], Any], Future[Any]]] = deque()
        self.faults = 0
        # The last fault, until the role next writes to its store.
        self.error = ""
        self._has_written = False
        # Set for good once the chain has rules that this release lacks. `error` then says so.
        self.has_stopped = False

    def start(self) -> None:
        threading.Thread(target=self._run, name="role", daemon=True).start()

    def deliver(self, *packets: bytes) -> None:
        self._inbox.add(packets)
        self._listener.knock()

    def order(self, action: Callable[[Role], Any]) -> Future[Any]:
        """Have the role's own thread run `action` on it, as part of a step."""
        future: Future[Any] = Future()
        # Nobody may cancel it, or setting its result would fail the role.
        future.set_running_or_notify_cancel()
        self._orders.append((action, future))
        self._listener.knock()
        return future

    def _run(self) -> None:
        """A role keeps all that matters in its store, so the cure for any fault is to build it again."""
        while True:
            try:
                self._drive()
            except UpgradeNeededError as error:
                logger.error("%s", error)
                self.error, self.has_stopped = str(error), True
                self._refuse_orders(error)
            except Exception as error:
                logger.exception("the role failed, and starts again from its store")
                self.faults += 1
                self._has_written = False
                if not self._gpu.give_up_after(error):
                    self.error = str(error) if isinstance(error, StoreError) else f"{error!r}; see its log"
                while self._orders:
                    self._orders.popleft()[1].set_exception(error)
                time.sleep(_PAUSE_AFTER_FAULT_SECONDS)

    def _refuse_orders(self, error: Exception) -> NoReturn:
        """Building the role again would not help. Its thread stays only so that no caller waits for ever."""
        while True:
            while self._orders:
                self._orders.popleft()[1].set_exception(error)
            self._listener.collect(_PAUSE_AFTER_FAULT_SECONDS, _MAX_PACKETS_PER_STEP)

    def _drive(self) -> None:
        replicas = self._transport.list_replicas()
        role = self._make_role(replace(self._setup, replicas=replicas, has_gpu=self._gpu.is_usable))
        self._transport.reset()
        wake_ms, trimmer = 0, HeapTrimmer(time.monotonic())
        while self._transport.list_replicas() == replicas:
            wait_ms = 0 if self._inbox or self._orders else min(wake_ms - read_clock_ms(), 1_000)
            packets = self._listener.collect(wait_ms / 1_000, _MAX_PACKETS_PER_STEP)
            # Only those that wait now. A gateway's sockets give orders without end, and packets need a turn.
            for _ in range(len(self._orders)):
                action, future = self._orders[0]
                result, output = role.command(read_clock_ms(), partial(action, role))
                self._finish(output)
                future.set_result(result)
                self._orders.popleft()
            packets += self._inbox.take(_MAX_PACKETS_PER_STEP)
            started = time.monotonic()
            wake_ms = self._finish(role.handle(read_clock_ms(), packets))
            now = time.monotonic()
            trimmer.note_step(now, now - started, is_resting=wake_ms > read_clock_ms() and not packets)
            self._on_step(role, len(packets))

    def _finish(self, output: StepResult) -> int:
        # Store first and send after, so that the role never says what a power cut could make it forget.
        self._store.commit(output.writes)
        self._has_written |= bool(output.writes)
        if output.must_sync:
            self._store.sync()
            if self._has_written:
                self.error, self._has_written = "", False
        self._transport.perform(output.effects)
        return output.wake_ms
