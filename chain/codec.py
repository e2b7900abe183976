"""Canonical bytes. A record's typed fields define its one encoding: MessagePack arrays, shortest form."""

from functools import cache
from typing import Annotated, Any, TypeVar, overload

import msgspec
from msgspec import Meta

from chain.errors import Invalid, Reason, require

T = TypeVar("T")

Hash = Annotated[bytes, Meta(min_length=32, max_length=32)]
U16 = Annotated[int, Meta(ge=0, lt=1 << 16)]
U32 = Annotated[int, Meta(ge=0, lt=1 << 32)]
U63 = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
ZERO_HASH = bytes(32)


class Record(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """A frozen value. Field order is its wire format, and field bounds are checked when it is decoded.

    Members of a union need a `tag`. `dict=True` allows `functools.cached_property`.
    """


_encoder = msgspec.msgpack.Encoder()


def encode(value: object) -> bytes:
    return _encoder.encode(value)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


@overload
def decode(kind: type[T], data: bytes, start: int = 0) -> T: ...
@overload
def decode(kind: Any, data: bytes, start: int = 0) -> Any: ...
def decode(kind: Any, data: bytes, start: int = 0) -> Any:
    """Parse untrusted bytes. Only the encoding that `encode` would give is accepted."""
    try:
        value = _decoder(kind).decode(memoryview(data)[start:])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None
    again = encode(value)
    require(start + len(again) == len(data) and data.endswith(again), Reason.NON_CANONICAL)
    return value


def peek_version(data: bytes) -> int:
    """The first field of a record, whatever the others are."""
    try:
        return msgspec.msgpack.decode(data, type=_Versioned).version
    except (msgspec.DecodeError, RecursionError) as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None


class _Versioned(msgspec.Struct, array_like=True):
    version: U16


def check_version(what: str, version: int, supported: int) -> None:
    detail = f"{what} has format version {version}, and this release reads up to {supported}"
    require(version <= supported, Reason.NEWER_VERSION, detail)
    require(version >= 1, Reason.MALFORMED, f"{what} has no format version")
