"""A role is a state machine without I/O. A Ray actor and the simulator drive the very same code."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import TypeVar

from actors.core.context import Context, RoleSetup, StepResult
from actors.core.wire import Message, unpack
from chain.errors import Invalid

T = TypeVar("T")

logger = logging.getLogger(__name__)


class Role(ABC):
    def __init__(self, setup: RoleSetup) -> None:
        self.context = Context(setup)

    def handle(self, now_ms: int, packets: Iterable[bytes] = ()) -> StepResult:
        """One step. Without packets, it is the timer that the last step asked for."""
        self.context.now_ms = max(now_ms, self.context.now_ms)
        for packet in packets:
            try:
                self.receive(*unpack(self.context.network, packet))
            except Invalid as error:
                logger.debug("%s dropped a message: %s", type(self).__name__, error)
        self.act()
        return self.context.take_output()

    def command(self, now_ms: int, order: Callable[[], T]) -> tuple[T, StepResult]:
        """A step that begins with an order from the role's own operator."""
        self.context.now_ms = max(now_ms, self.context.now_ms)
        return order(), self.handle(now_ms)

    @abstractmethod
    def receive(self, sender: bytes, message: Message) -> None:
        """The signature is checked, and nothing else."""

    @abstractmethod
    def act(self) -> None:
        """Do what the present state calls for. Loss, repeats and restarts then need no code of their own."""
