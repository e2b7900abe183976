"""An invite: one line of text with all that a newcomer needs to find a network and to trust its chain."""

import base64
import re
from typing import Annotated

from msgspec import Meta

from actors.core.links import Contact
from actors.core.wire import Checkpoint
from chain.codec import U63, Hash, Record, decode, encode
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.errors import Invalid
from pouw_ray.errors import InputError

INVITE_VERSION = 1
_CHECKSUM_BYTES = 4
_LAYOUT = re.compile(r"pouw-invite-([0-9]{1,4})-(.*)")


class Invite(Record, frozen=True):
    # The hash of the genesis block.
    network: Hash
    # The inviter's height. Below it a newcomer is not in sync, and may not see the invite's coins.
    height: U63
    checkpoint: Checkpoint | None
    contacts: Annotated[tuple[Contact, ...], Meta(min_length=1, max_length=16)]
    # The seed of a one-time key that holds coins. Whoever reads the invite first can take them.
    seed: Hash | None

    @property
    def keys(self) -> Keys | None:
        return Keys(self.seed) if self.seed else None


def format_invite(invite: Invite) -> str:
    """In letters and digits, which no shell, URL or chat program treats specially."""
    data = encode(invite)
    return f"pouw-invite-{INVITE_VERSION}-{_spell(data + _compute_checksum(data))}"


def parse_invite(text: str) -> Invite:
    """White space is ignored, since mail wraps long lines. No error repeats the text, which is a secret."""
    match = _LAYOUT.fullmatch("".join(text.split()).lower()) if isinstance(text, str) else None
    if match is None:
        raise InputError(
            "that is not an invite; give the line from `pouw network invite`, which starts with pouw-invite-"
        )
    if int(match[1]) > INVITE_VERSION:
        raise InputError("this invite is from a newer release; upgrade pouw-ray, and join again")
    try:
        data = base64.b32decode(match[2] + "=" * (-len(match[2]) % 8), casefold=True)[:-_CHECKSUM_BYTES]
        if int(match[1]) == INVITE_VERSION and _spell(data + _compute_checksum(data)) == match[2]:
            return decode(Invite, data)
    except (ValueError, Invalid):
        pass
    raise InputError("this invite is cut short or mistyped; copy the whole line again")


def _compute_checksum(data: bytes) -> bytes:
    return hash_of("invite", data)[:_CHECKSUM_BYTES]


def _spell(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=").lower()
