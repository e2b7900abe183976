"""Which actor is which node. It is kept in Ray's own key-value store, so a restarted actor finds it too."""

import time
from collections import deque
from typing import Any

import ray

from actors.cluster.ray_internals import find_key_value_call
from actors.runtime.home import SiteSettings
from actors.runtime.inbox import LARGE_BUDGET_BYTES, SMALL_PACKET_BYTES
from actors.runtime.sockets.proxy import ProxySettings
from chain.codec import Record, decode, encode
from chain.ledger.types.genesis import Genesis
from chain.ledger.versions import CURRENT_RULES

NAMESPACE = "pouw-ray"
_REFRESH_SECONDS = 5.0
_RETRY_SECONDS = 0.5
_MAX_FOREIGN_NODES = 65_536
WINDOW_CALLS = 2_048


class Site(Record, frozen=True):
    """What each actor must know of its site. Only the machine that launched it has the home's `site` file."""

    settings: SiteSettings = SiteSettings()
    gateway: bytes | None = None
    # Those of the shell that launched it. A cluster's workers have other variables.
    proxies: ProxySettings = ProxySettings()


def _put(key: bytes, value: bytes) -> None:
    find_key_value_call("put")(key, value, namespace=NAMESPACE)


def _get(key: bytes) -> bytes | None:
    return find_key_value_call("get")(key, namespace=NAMESPACE) or None


def clear() -> None:
    find_key_value_call("del")(b"", del_by_prefix=True, namespace=NAMESPACE)


def publish_network(genesis: Genesis, home: str, site: Site) -> None:
    """The network goes in last, since an actor starts as soon as it finds that."""
    _put(b"site", encode(site))
    _put(b"rules", encode(CURRENT_RULES.version))
    _put(b"network", encode((genesis, home)))


def runs_this_release() -> bool:
    """Whether the network here was started with the same rules as this process has, and so answers alike."""
    return _get(b"rules") == encode(CURRENT_RULES.version)


def read_network() -> tuple[Genesis, str] | None:
    """The genesis block and the home of the network that runs on this cluster."""
    data = _get(b"network")
    return decode(tuple[Genesis, str], data) if data else None


def read_site() -> Site:
    data = _get(b"site")
    return decode(Site, data) if data else Site()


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
    Calls whose sender states a large size are all watched, and have a budget of bytes.
    """

    def __init__(self, actor: Any) -> None:
        self._actor = actor
        self._calls = 0
        self._window_start: ray.ObjectRef[Any] | None = None
        self._large: deque[tuple[ray.ObjectRef[Any], int]] = deque()
        self._large_bytes = 0

    def _has_budget(self) -> bool:
        while self._large and ray.wait([self._large[0][0]], timeout=0)[0]:
            self._large_bytes -= self._large.popleft()[1]
        return self._large_bytes < LARGE_BUDGET_BYTES

    def call(self, method: str, *arguments: object, size: int = 0) -> "ray.ObjectRef[Any] | None":
        is_large = size > SMALL_PACKET_BYTES
        if is_large and not self._has_budget():
            return None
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
        if is_large:
            self._large.append((reference, size))
            self._large_bytes += size
        return reference


class Directory:
    """One actor's cached copy of the directory, through which it calls the others by their public keys."""

    def __init__(self) -> None:
        self._lines: dict[bytes, BoundedCaller] = {}
        self._foreign: set[bytes] = set()
        self._refresh()

    def _refresh(self) -> None:
        self._read_at = time.monotonic()
        self._names = {node: name for name, node in read_nodes().items()}

    def list_replicas(self) -> tuple[bytes, ...]:
        """Read again every few seconds, since a replica that starts from nothing elsewhere has a new key."""
        if time.monotonic() > self._read_at + _REFRESH_SECONDS:
            self._refresh()
        return tuple(node for node, name in self._names.items() if name.startswith("replica-"))

    def has(self, node: bytes) -> bool:
        """A node that is new here may have just started, so it is worth one early look at the directory."""
        is_new = node not in self._names and node not in self._foreign
        if is_new and time.monotonic() > self._read_at + _RETRY_SECONDS:
            self._refresh()
            if len(self._foreign) >= _MAX_FOREIGN_NODES:
                self._foreign.clear()
            self._foreign.add(node)
        return node in self._names

    def call(
        self, node: bytes, method: str, *arguments: object, size: int = 0
    ) -> "ray.ObjectRef[Any] | None":
        """Call a node's actor without waiting. None means that the call was dropped, as any packet may be."""
        if node not in self._lines:
            if node not in self._names and time.monotonic() > self._read_at + _RETRY_SECONDS:
                self._refresh()
            if node not in self._names or (actor := find_actor(self._names[node])) is None:
                return None
            self._lines[node] = BoundedCaller(actor)
        return self._lines[node].call(method, *arguments, size=size)
