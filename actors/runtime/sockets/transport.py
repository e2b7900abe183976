"""A gateway's transport: its sockets, on a thread of their own, beside its way to the site's other nodes."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from actors.core.context import Effect
from actors.core.links import Address, Dial, Failure, HangUp, LinkEffect, SendFrame
from actors.roles.gateway.identity import derive_tls_key
from actors.roles.gateway.links import MAX_SITES
from actors.roles.gateway.role import Gateway
from actors.runtime.sockets import listening
from actors.runtime.sockets.dialling import dial
from actors.runtime.sockets.errors import LinkError
from actors.runtime.sockets.proxy import ProxySettings
from actors.runtime.sockets.tls import make_server_context
from actors.runtime.sockets.websocket import WebSocket
from actors.runtime.transport import Transport
from chain.crypto.keys import Keys

logger = logging.getLogger(__name__)

# The gateway keeps fewer. This holds even while its thread is stuck.
_MAX_SOCKETS = 5 * MAX_SITES
_ACCEPT_PAUSE_SECONDS = 0.1

Order = Callable[[Callable[[Any], None]], Future[Any]]


@dataclass(eq=False)
class _Socket:
    number: int
    # Which build of the role it belongs to. Each numbers its dials from 1.
    life: int
    host: str = ""
    task: "asyncio.Task[None] | None" = None
    websocket: WebSocket | None = None


class SocketTransport:
    """A `Transport` that carries out `LinkEffect`s itself, and leaves all else to the site's transport."""

    def __init__(self, site: Transport, keys: Keys, listen: Address | None, proxies: ProxySettings) -> None:
        """It binds the port at once, and raises `ListenError` if it cannot."""
        self._site, self._proxies = site, proxies
        self._listener = listening.bind(listen) if listen else None
        self._context = make_server_context(derive_tls_key(keys))
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="sockets", daemon=True)
        # The role's thread counts its builds, and the sockets' thread follows a moment later.
        self._role_life = self._life = 0
        self._sockets: dict[int, _Socket] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._unsettled = listening.Unsettled()
        self._accepted = count(-1, -1)

    def start(self, order: Order) -> None:
        """`order` is that of the runner which drives the gateway."""
        self._order = order
        self._thread.start()

    def close(self) -> None:
        """Close the port and every connection. Call it once the role has stopped."""
        asyncio.run_coroutine_threadsafe(self._end_tasks(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        if self._listener:
            self._listener.close()

    # On the role's thread

    def list_replicas(self) -> tuple[bytes, ...]:
        return self._site.list_replicas()

    def reset(self) -> None:
        self._site.reset()
        self._role_life += 1
        self._loop.call_soon_threadsafe(self._begin_life, self._role_life)

    def perform(self, effects: Iterable[Effect]) -> None:
        own: list[LinkEffect] = []
        others: list[Effect] = []
        for effect in effects:
            if isinstance(effect, LinkEffect):
                own.append(effect)
            else:
                others.append(effect)
        if own:
            self._loop.call_soon_threadsafe(self._carry_out, own)
        self._site.perform(others)

    # On the sockets' thread

    def _begin_life(self, life: int) -> None:
        if self._listener and not self._life:
            self._spawn(self._accept_all(self._listener))
        self._life = life
        for number in list(self._sockets):
            self._hang_up(number)

    def _carry_out(self, effects: list[LinkEffect]) -> None:
        for effect in effects:
            match effect:
                case Dial(number):
                    self._add(number, partial(self._dial, effect))
                case SendFrame(number, frame) if (it := self._sockets.get(number)) and it.websocket:
                    it.websocket.send(frame)
                case HangUp(number):
                    self._hang_up(number)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _end_tasks(self) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def _add(self, number: int, open_socket: Callable[[_Socket], Coroutine[Any, Any, WebSocket]]) -> None:
        it = self._sockets[number] = _Socket(number, self._life)
        it.task = self._spawn(self._serve(it, open_socket))

    def _hang_up(self, number: int) -> None:
        if (it := self._sockets.pop(number, None)) and it.task:
            websocket, it.websocket = it.websocket, None
            it.task.cancel()
            if websocket:
                flushing = self._spawn(self._flush(it, websocket))
                flushing.add_done_callback(lambda _: websocket.abort())

    async def _flush(self, it: _Socket, websocket: WebSocket) -> None:
        with self._unsettled.hold(it.host):
            # A stream has one reader at a time.
            await asyncio.wait([it.task] if it.task else [])
            await websocket.flush()

    async def _accept_all(self, listener: socket.socket) -> None:
        while True:
            try:
                accepted, peer = await self._loop.sock_accept(listener)
            except OSError as error:
                logger.debug("cannot accept a connection: %s", error)
                await asyncio.sleep(_ACCEPT_PAUSE_SECONDS)
                continue
            if len(self._sockets) < _MAX_SOCKETS:
                self._add(next(self._accepted), partial(self._answer, accepted, listening.name_host(peer[0])))
            else:
                accepted.close()
            # While connections wait, accepting never yields.
            await asyncio.sleep(0)

    async def _answer(self, accepted: socket.socket, host: str, it: _Socket) -> WebSocket:
        it.host = host
        with self._unsettled.hold(host):
            return await listening.answer(accepted, self._context)

    async def _dial(self, effect: Dial, it: _Socket) -> WebSocket:
        websocket, it.host = await dial(effect.contact, effect.scope, self._proxies)
        return websocket

    async def _serve(
        self, it: _Socket, open_socket: Callable[[_Socket], Coroutine[Any, Any, WebSocket]]
    ) -> None:
        """One connection, from its opening to its end."""
        try:
            websocket = it.websocket = await open_socket(it)
            await self._tell(it, lambda gateway: gateway.opened(it.number, it.host))
            while True:
                # Nothing more is read until the gateway has taken these, so a fast sender fills no queue.
                await self._tell(it, partial(_hand_over, it.number, await websocket.receive()))
        except LinkError as error:
            self._report(it, error.failure)
        except Exception as error:
            logger.warning("a connection ends after a fault: %r", error)
            self._report(it, Failure("lost", "this site's gateway failed; see its log"))
        finally:
            if self._sockets.get(it.number) is it:
                del self._sockets[it.number]
            if it.websocket:
                it.websocket.abort()

    def _report(self, it: _Socket, failure: Failure) -> None:
        """The gateway never heard of an accepted socket that did not open."""
        if it.number > 0 or it.websocket:
            self._order(partial(self._run_in_life, it, lambda gateway: gateway.closed(it.number, failure)))

    async def _tell(self, it: _Socket, action: Callable[[Gateway], None]) -> None:
        await asyncio.wrap_future(self._order(partial(self._run_in_life, it, action)))

    def _run_in_life(self, it: _Socket, action: Callable[[Gateway], None], gateway: Gateway) -> None:
        if it.life == self._role_life:
            action(gateway)


def _hand_over(number: int, frames: list[bytes], gateway: Gateway) -> None:
    for frame in frames:
        gateway.received(number, frame)
