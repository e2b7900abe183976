"""What a gateway asks of its sockets, and how a role's packet for another site reaches the gateway."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Literal

from msgspec import Meta

from chain.codec import Hash, Record
from chain.crypto.keys import NodeId

# No frame is larger. A socket refuses one before it has read it.
MAX_FRAME_BYTES = 512 << 10
# A packet begins with its version, which is never 0.
_OUTBOUND_MARK = b"\0"
_NODE_BYTES = 33


class Scope(IntEnum):
    """How near an IP address is. A site may name an address only if it was heard of from at least as near."""

    PUBLIC = 0
    PRIVATE = 1
    LOOPBACK = 2


class Address(Record, frozen=True):
    """Where a gateway listens."""

    host: Annotated[str, Meta(min_length=1, max_length=253, pattern=r"\A[A-Za-z0-9._:-]+\Z")]
    port: Annotated[int, Meta(ge=1, le=65_535)]

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Contact(Record, frozen=True):
    """All that it takes to dial a site."""

    # The ID of its gateway, which also names the site.
    site: NodeId
    address: Address
    # The SHA-256 of the public key in its TLS certificate. No authority vouches for that; this does.
    pin: Hash


Cause = Literal[
    "unreachable", "wrong_pin", "proxy", "forbidden_address", "other_network", "newer_rules", "wrong_clock",
    "refused", "lost",
]  # fmt: skip


class Failure(Record, frozen=True):
    """Why a connection did not open, or ended. `cause` is for programs and `detail` for people."""

    cause: Cause
    detail: str = ""


@dataclass(frozen=True)
class Dial:
    """Open a connection. Dialled ones have positive numbers, and accepted ones negative numbers."""

    connection: int
    contact: Contact
    # The host must not resolve to anything nearer than this.
    scope: Scope


@dataclass(frozen=True)
class SendFrame:
    """The gateway bounds what is on its way, so the sockets may queue every frame."""

    connection: int
    frame: bytes


@dataclass(frozen=True)
class HangUp:
    """Close a connection, after a short time for the frames that wait. The gateway hears no more of it."""

    connection: int


LinkEffect = Dial | SendFrame | HangUp


def wrap_outbound(to: list[bytes], packet: bytes) -> bytes:
    """What a transport hands to its gateway in place of a packet for nodes that are not of this site."""
    return b"".join((_OUTBOUND_MARK, len(to).to_bytes(2, "big"), *to, packet))


def unwrap_outbound(data: bytes) -> tuple[list[bytes], bytes] | None:
    """None for a packet that is for the gateway itself."""
    if not data.startswith(_OUTBOUND_MARK):
        return None
    end = 3 + _NODE_BYTES * int.from_bytes(data[1:3], "big")
    return [data[start : start + _NODE_BYTES] for start in range(3, end, _NODE_BYTES)], data[end:]
