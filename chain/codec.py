"""Canonical bytes: the one encoding of each record, which hashes and signatures cover.

A record is a MessagePack array of its fields, each in its shortest form. Use `decode` for whatever another
node sent, and `decode_stored` only for what this node wrote itself.
"""

from collections.abc import Hashable
from functools import cache
from typing import Annotated, Any, TypeVar, cast, overload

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
    """The base class of every value that is signed, hashed, sent or stored.

    It is frozen. The order of its fields is its wire format, and their bounds are checked when it is decoded.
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
    """Parse untrusted bytes, from `start` to their end.

    Only the encoding that `encode` would give is accepted, so that one value cannot have two hashes.
    """
    try:
        value = _decoder(kind).decode(memoryview(data)[start:])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None
    again = encode(value)
    require(start + len(again) == len(data) and data.endswith(again), Reason.NON_CANONICAL)
    return value


def decode_stored(kind: type[T], data: bytes) -> T:
    """Parse bytes that this node encoded itself, without the cost of checking that they are canonical."""
    value: T = _decoder(cast(Hashable, kind)).decode(data)
    return value


def peek_version(data: bytes) -> int:
    """Read a record's first field, its format version, even if the others are unknown to this release."""
    try:
        return msgspec.msgpack.decode(data, type=_Versioned).version
    except (msgspec.DecodeError, RecursionError) as error:
        raise Invalid(Reason.MALFORMED, str(error)) from None


class _Versioned(msgspec.Struct, array_like=True):
    """Any record that begins with a version. Its other fields are ignored."""

    version: U16


def check_version(what: str, version: int, supported: int) -> None:
    """Refuse a format that is newer than this release, rather than misread it. `what` names it in errors."""
    detail = f"{what} has format version {version}, and this release reads up to {supported}"
    require(version <= supported, Reason.NEWER_VERSION, detail)
    require(version >= 1, Reason.MALFORMED, f"{what} has no format version")
