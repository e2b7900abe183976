"""Getting a site's status from its gateway, or else from the gateway's store."""

import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from typing import Any, Protocol, runtime_checkable

import msgspec

from actors.roles.catalogue import GATEWAY
from actors.roles.gateway.role import Gateway
from actors.roles.gateway.status import GatewayStatus
from actors.roles.gateway.stored_status import load_status
from actors.runtime.home import Home
from actors.runtime.store import LmdbStore, StoreError

# LMDB lets a process open a store only once at a time.
_READING = threading.Lock()


class NodeSource(Protocol):
    """A running network, or a reader of its home."""

    home: Home

    def read_nodes(self) -> Mapping[str, bytes]: ...


@runtime_checkable
class Running(Protocol):
    def ask_each(self, names: Iterable[str], method: Callable[[Any], Any]) -> dict[str, Any]: ...


def ask_gateway(source: object) -> GatewayStatus | None:
    """None if it does not answer soon, or if `source` only reads a home."""
    return (
        source.ask_each([GATEWAY], Gateway.read_status).get(GATEWAY) if isinstance(source, Running) else None
    )


def read_saved_status(home: Home) -> tuple[int, GatewayStatus] | None:
    """With the time at which it was saved. A damaged store costs only the sites' names, not the chain."""
    path = home.find_store(GATEWAY)
    if path.exists():
        with (
            _READING,
            suppress(StoreError, msgspec.DecodeError),
            closing(LmdbStore(path, is_read_only=True)) as store,
        ):
            return load_status(store)
    return None


def find_status(source: NodeSource) -> GatewayStatus | None:
    """A status that is good for who is where. The store comes first, since it never keeps one waiting."""
    if saved := read_saved_status(source.home):
        return saved[1]
    return ask_gateway(source) if GATEWAY in source.read_nodes() else None
