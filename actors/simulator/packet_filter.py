"""Picking messages of one kind out of the simulated traffic, without the cost of parsing the rest."""

from typing import TypeVar

import msgspec

from actors.core.context import CachePacket, Effect, Gossip, Send
from actors.core.wire import HEAD_BYTES, unpack
from chain.codec import Record
from chain.errors import Invalid

M = TypeVar("M", bound=Record)


class _Opening(msgspec.Struct, array_like=True):
    """A message, read only as far as its tag and its first field."""

    tag: int
    # In a message within a task, this is its session.
    first_field: msgspec.Raw = msgspec.Raw()


class _Envelope(msgspec.Struct, array_like=True):
    """The signed part of a packet, with its message left mostly unread."""

    sender: bytes
    body: _Opening


_decoder = msgspec.msgpack.Decoder(_Envelope)


def _skim(packet: bytes) -> _Opening:
    return _decoder.decode(memoryview(packet)[HEAD_BYTES:]).body


def find_packet(effect: Effect) -> bytes | None:
    return effect.packet if isinstance(effect, Send | Gossip | CachePacket) else None


def read_as(kind: type[M], network: bytes, packet: bytes | None) -> M | None:
    if packet is None or _skim(packet).tag != kind.__struct_config__.tag:
        return None
    try:
        message = unpack(network, packet)[1]
    except Invalid:
        return None
    return message if isinstance(message, kind) else None


def is_in_session(session: bytes, packet: bytes) -> bool:
    return bytes(_skim(packet).first_field) == msgspec.msgpack.encode(session)
