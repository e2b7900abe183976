"""What a runner needs to reach other nodes. It is handed one, and knows nothing else of the network."""

from collections.abc import Iterable
from typing import Protocol

from actors.core.context import Effect


class Transport(Protocol):
    """The way that a role's packets leave its process.

    Delivery is best effort and never waits. Roles repeat whatever still matters.
    """

    def list_replicas(self) -> tuple[bytes, ...]:
        """The replicas that this node may follow. When they change, the role is built again."""

    def perform(self, effects: Iterable[Effect]) -> None:
        """Send, gossip and cache what one step of the role asked for, in order."""

    def reset(self) -> None:
        """Drop the cached packets and the connections. A role that is built again does not know of them."""
