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
    """The behaviour of one node. A subclass says how to take in a message, and what to do in each state.

    It may be built again from its store at any time, so it must store whatever it cannot afford to forget.
    """

    def __init__(self, setup: RoleSetup) -> None:
        self.context = Context(setup)

    def handle(self, now_ms: int, packets: Iterable[bytes] = ()) -> StepResult:
        """Take one step. There are no packets when the runtime calls only because a timer is due."""
        # A machine's clock can be set back, but a role's time never goes back.
        self.context.now_ms = max(now_ms, self.context.now_ms)
        for packet in packets:
            try:
                self.receive(*unpack(self.context.network, packet))
            except Invalid as error:
                logger.debug("%s dropped a message: %s", type(self).__name__, error)
        self.act()
        return self.context.take_result()

    def command(self, now_ms: int, order: Callable[[], T]) -> tuple[T, StepResult]:
        """A step that begins with an order from the role's own operator."""
        self.context.now_ms = max(now_ms, self.context.now_ms)
        return order(), self.handle(now_ms)

    @abstractmethod
    def receive(self, sender: bytes, message: Message) -> None:
        """Take in one message, or raise `Invalid` to drop it.

        Only its form and its signature have been checked. Whether this sender may say it is for the role to
        judge.
        """

    @abstractmethod
    def act(self) -> None:
        """Do whatever the present state calls for. It runs at the end of every step.

        An action is repeated until the state changes, so lost packets and restarts need little code of their
        own.
        """
