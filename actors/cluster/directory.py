"""Which actor is which node. It is kept in Ray's own key-value store, so a restarted actor finds it too."""

import time
from typing import Any

import ray

from actors.cluster.ray_internals import find_key_value_call
from chain.codec import decode, encode
from chain.ledger.types.genesis import Genesis
from chain.ledger.versions import CURRENT_RULES

NAMESPACE = "pouw-ray"
_REFRESH_SECONDS = 5.0
_RETRY_SECONDS = 0.5
WINDOW_CALLS = 2_048


def _put(key: bytes, value: bytes) -> None:
    find_key_value_call("put")(key, value, namespace=NAMESPACE)


def _get(key: bytes) -> bytes | None:
    return find_key_value_call("get")(key, namespace=NAMESPACE) or None


def clear() -> None:
    find_key_value_call("del")(b"", del_by_prefix=True, namespace=NAMESPACE)


def publish_network(genesis: Genesis, home: str) -> None:
    _put(b"rules", encode(CURRENT_RULES.version))
    _put(b"network", encode((genesis, home)))


def runs_this_release() -> bool:
    """Whether the network here was started with the same rules as this process has, and so answers alike."""
    return _get(b"rules") == encode(CURRENT_RULES.version)


def read_network() -> tuple[Genesis, str] | None:
    """The genesis block and the home of the network that runs on this cluster."""
    data = _get(b"network")
    return decode(tuple[Genesis, str], data) if data else None


def register(name: str, node: bytes) -> None:
    """The entry is all in its key, so that one listing reads the whole directory."""
    key = f"node/{name}/{node.hex()}".encode()
    # The new entry goes in first, so that no reader finds the name missing.
    _put(key, b"1")
    for earlier in set(find_key_value_call("list")(f"node/{name}/".encode(), namespace=NAMESPACE)) - {key}:
        find_key_value_call("del")(earlier, namespace=NAMESPACE)


def read_nodes() -> dict[str, bytes]:
    keys = find_key_value_call("list")(b"node/", namespace=NAMESPACE)
    return {name: bytes.fromhex(node) for _, name, node in sorted(key.decode().split("/") for key in keys)}


def find_actor(name: str) -> Any | None:
    try:
        return ray.get_actor(name, namespace=NAMESPACE)
    except ValueError:
        return None


class BoundedCaller:
    """Calls one actor, and drops further calls while too many are unanswered.

    Otherwise calls to a frozen actor would fill the sender's memory. Ray's own `max_pending_calls` does not
    hold for a handle that was looked up by name. To keep the check cheap, only the first call of each window
    of `WINDOW_CALLS` is watched, so up to two windows can be unanswered.
    """

    def __init__(self, actor: Any) -> None:
        self._actor = actor
        self._calls = 0
        self._window_start: ray.ObjectRef[Any] | None = None

    def call(self, method: str, *arguments: object) -> "ray.ObjectRef[Any] | None":
        opens_window = self._calls % WINDOW_CALLS == 0
        if opens_window and self._window_start and not ray.wait([self._window_start], timeout=0)[0]:
            return None
        try:
            reference: ray.ObjectRef[Any] = getattr(self._actor, method).remote(*arguments)
        except ray.exceptions.PendingCallsLimitExceeded:
            return None
        self._calls += 1
        if opens_window:
            self._window_start = reference
        return reference


class Directory:
    """One actor's cached copy of the directory, through which it calls the others by their public keys."""

    def __init__(self) -> None:
        self._lines: dict[bytes, BoundedCaller] = {}
        self._refresh()

    def _refresh(self) -> None:
        self._read_at = time.monotonic()
        self._names = {node: name for name, node in read_nodes().items()}

    def list_replicas(self) -> tuple[bytes, ...]:
        """Read again every few seconds, since a replica that starts from nothing elsewhere has a new key."""
        if time.monotonic() > self._read_at + _REFRESH_SECONDS:
            self._refresh()
        return tuple(node for node, name in self._names.items() if name.startswith("replica-"))

    def call(self, node: bytes, method: str, *arguments: object) -> "ray.ObjectRef[Any] | None":
        """Call a node's actor without waiting. None means that the call was dropped, as any packet may be."""
        if node not in self._lines:
            if node not in self._names and time.monotonic() > self._read_at + _RETRY_SECONDS:
                self._refresh()
            if node not in self._names or (actor := find_actor(self._names[node])) is None:
                return None
            self._lines[node] = BoundedCaller(actor)
        return self._lines[node].call(method, *arguments)
