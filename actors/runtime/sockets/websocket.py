"""Frames on an open TLS stream.

It drives the library's protocol without the library's own I/O, which would follow redirects, and would answer
pings and gather fragments out of sight of the gateway's limits.
"""

import asyncio
from contextlib import suppress

from websockets.client import ClientProtocol
from websockets.exceptions import PayloadTooBig
from websockets.frames import Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import Event, Protocol, State
from websockets.server import ServerProtocol
from websockets.uri import WebSocketURI

from actors.core.links import MAX_FRAME_BYTES, Address
from actors.runtime.sockets.errors import LinkError, describe_error, fail

# A stream stops reading from its socket once it holds twice this.
STREAM_BYTES = 256 << 10
_HTTP_BYTES = 8 << 10
# Bytes are parsed in slices, so that a stream of tiny frames neither swells nor holds up the others.
_SLICE_BYTES = 16 << 10
_BATCH_FRAMES = 64
_FLUSH_SECONDS = 2
_FLUSH_BATCHES = 32


class WebSocket:
    """Each of a gateway's frames is one binary message, in one piece. Anything else ends the connection."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, protocol: Protocol
    ) -> None:
        self._reader, self._writer, self._protocol = reader, writer, protocol
        self._unparsed = memoryview(b"")
        self._error: LinkError | None = None

    @classmethod
    async def request(
        cls, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, address: Address
    ) -> "WebSocket":
        uri = WebSocketURI(True, address.host, address.port, "/", "")
        protocol = ClientProtocol(uri, max_size=MAX_FRAME_BYTES)
        websocket = cls(reader, writer, protocol)
        protocol.send_request(protocol.connect())
        websocket._write()
        if not isinstance(await websocket._read_head(), Response) or protocol.state is not State.OPEN:
            raise fail("unreachable", "what answers there is no gateway")
        return websocket

    @classmethod
    async def accept(cls, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> "WebSocket":
        protocol = ServerProtocol(max_size=MAX_FRAME_BYTES)
        websocket = cls(reader, writer, protocol)
        if isinstance(request := await websocket._read_head(), Request):
            protocol.send_response(protocol.accept(request))
            websocket._write()
        if protocol.state is not State.OPEN:
            raise fail("refused", "it asked for no websocket")
        return websocket

    async def _read_head(self) -> Event | None:
        head = await read_http_head(self._reader)
        self._protocol.receive_data(head)
        return next(iter(self._protocol.events_received()), None)

    def _write(self) -> None:
        for data in self._protocol.data_to_send():
            if data and not self._writer.is_closing():
                self._writer.write(data)

    def send(self, frame: bytes) -> None:
        """Never waits. On a connection that has ended the frame is lost, and `receive` says why."""
        if self._protocol.state is State.OPEN:
            self._protocol.send_binary(frame)
            self._write()

    async def receive(self) -> list[bytes]:
        """The next few frames. Between calls, the sender is held up by TCP once the stream is full."""
        frames: list[bytes] = []
        while self._error is None and len(frames) < _BATCH_FRAMES and (self._unparsed or not frames):
            if self._unparsed:
                self._parse_slice(frames)
            else:
                await self._read()
        if self._error and not frames:
            raise self._error
        return frames

    async def _read(self) -> None:
        try:
            self._unparsed = memoryview(await self._reader.read(2 * STREAM_BYTES))
        except OSError as error:
            self._error = fail("lost", describe_error(error))
        else:
            self._error = None if self._unparsed else fail("lost", "the connection was closed")

    def _parse_slice(self, frames: list[bytes]) -> None:
        data, self._unparsed = self._unparsed[:_SLICE_BYTES], self._unparsed[_SLICE_BYTES:]
        self._protocol.receive_data(bytes(data))
        for event in self._protocol.events_received():
            if not isinstance(event, Frame) or event.opcode is not Opcode.BINARY or not event.fin:
                is_close = isinstance(event, Frame) and event.opcode is Opcode.CLOSE
                self._error = fail(
                    "lost", "the connection was closed" if is_close else "it sent what no gateway sends"
                )
                return
            frames.append(bytes(event.data))
        if fault := self._protocol.parser_exc:
            kind = "an oversized" if isinstance(fault, PayloadTooBig) else "a malformed"
            self._error = fail("lost", f"it sent {kind} frame")

    async def flush(self) -> None:
        """Give the other end a moment to read what waits.

        This end reads on, since closing a socket with unread bytes resets it, and may destroy its last words.
        """
        if self._protocol.state is State.OPEN:
            self._protocol.send_close()
            self._write()
        with suppress(LinkError, TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                for _ in range(_FLUSH_BATCHES):
                    await self.receive()
                await asyncio.sleep(_FLUSH_SECONDS)

    def abort(self) -> None:
        self._writer.transport.abort()


async def read_http_head(reader: asyncio.StreamReader) -> bytes:
    """Empty if the stream ends first, or the head is far longer than any honest one."""
    try:
        head = await reader.readuntil(b"\r\n\r\n")
    except (asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        return b""
    return head if len(head) <= _HTTP_BYTES else b""
