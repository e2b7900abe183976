"""A newcomer's first call: fetching the genesis block that its invite names, before it has a gateway."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from actors.core.links import Contact, Failure, Scope
from actors.roles.gateway import frames
from actors.roles.gateway.handshake import find_clock_error, find_mismatch
from actors.runtime.runner import read_clock_ms
from actors.runtime.sockets.errors import LinkError, fail
from actors.runtime.sockets.proxy import ProxySettings
from chain.codec import decode
from chain.errors import Invalid, Reason
from chain.ledger.types.genesis import Genesis
from chain.ledger.versions import CURRENT_RULES

if TYPE_CHECKING:
    from actors.runtime.sockets.websocket import WebSocket

__all__ = ["LinkError", "fetch_genesis"]

F = TypeVar("F", frames.Challenge, frames.GenesisData)

_ANSWER_SECONDS = 15


def fetch_genesis(contact: Contact, network: bytes) -> Genesis:
    """Raises `LinkError` unless the site runs this network, under rules and a clock that agree with ours."""
    # On a thread of its own, since a notebook's thread has an event loop already.
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(asyncio.run, _fetch(contact, network)).result()
    finally:
        pool.shutdown(wait=False)


async def _fetch(contact: Contact, network: bytes) -> Genesis:
    from actors.runtime.sockets.dialling import dial

    # The operator has named this address, so it may be as near as any.
    websocket, _ = await dial(contact, Scope.LOOPBACK, ProxySettings.read())
    try:
        async with asyncio.timeout(_ANSWER_SECONDS):
            return await _ask(websocket, network)
    except TimeoutError:
        raise fail("unreachable", "no answer in time") from None
    except Invalid as error:
        if error.reason is Reason.NEWER_VERSION:
            raise fail("newer_rules", error.detail) from None
        raise fail("refused", "it is no gateway (its answer is malformed)") from None
    finally:
        websocket.abort()


async def _ask(websocket: "WebSocket", network: bytes) -> Genesis:
    _raise_if(find_mismatch(await _expect(websocket, frames.Challenge), network, CURRENT_RULES.version))
    asked_ms = read_clock_ms()
    websocket.send(frames.pack_frame(frames.WantGenesis()))
    answer = await _expect(websocket, frames.GenesisData)
    now_ms, genesis = read_clock_ms(), decode(Genesis, answer.genesis)
    if genesis.hash != network:
        raise fail("other_network", f"it sent the genesis block of network {genesis.hash.hex()[:12]}")
    tolerance_ms = CURRENT_RULES.amend_params(genesis.params).max_future_ms
    _raise_if(find_clock_error(asked_ms, answer.time_ms, now_ms, tolerance_ms))
    return genesis


async def _expect(websocket: "WebSocket", kind: type[F]) -> F:
    """A listener says one thing and then waits or hangs up, so only the first frame of a batch counts."""
    frame = frames.unpack_frame((await websocket.receive())[0])
    if isinstance(frame, frames.Goodbye):
        raise fail("refused", frame.reason)
    if not isinstance(frame, kind):
        raise Invalid(Reason.NOT_ASKED)
    return frame


def _raise_if(failure: Failure | None) -> None:
    if failure:
        raise LinkError(failure)
