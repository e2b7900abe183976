"""Joint-Feldman distributed key generation, as in the paper's "A Distributed Key Generation (DKG) scheme".

Every member deals shares of a secret polynomial of its own. A member's share of the group's key is the sum of
the shares that it was dealt, so the group's secret key never exists in one place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

from chain.codec import Hash, Record
from chain.crypto import bls
from chain.crypto.bls import BlsKey
from chain.crypto.hashes import as_number
from chain.crypto.keys import Keys
from chain.crypto.threshold import add_keys, compute_threshold, evaluate_public, evaluate_secret
from chain.errors import Reason, require

MAX_MEMBERS = 64

# An encrypted share: 32 bytes, and 16 that authenticate them.
EncryptedShare = Annotated[bytes, Meta(min_length=48, max_length=48)]


class Deal(Record, frozen=True, tag="deal"):
    """One member's part in a DKG round: its public polynomial, and an encrypted share for each member."""

    # The ID of the DKG round.
    ceremony: Hash
    # The public key of each of the polynomial's coefficients, against which a share can be checked.
    commitments: Annotated[tuple[BlsKey, ...], Meta(max_length=MAX_MEMBERS)]
    encrypted_shares: Annotated[tuple[EncryptedShare, ...], Meta(max_length=MAX_MEMBERS)]


@dataclass(frozen=True)
class KeyShare:
    """What a member holds after a DKG round: its secret share, and the group's public polynomial."""

    secret: int = field(repr=False)
    commitments: tuple[bytes, ...]

    @property
    def group_key(self) -> bytes:
        return self.commitments[0]

    def is_share_of(self, rank: int, message: bytes, share: bytes) -> bool:
        """Whether `share` is the signature on `message` of the member with this rank."""
        return bls.verify(evaluate_public(self.commitments, rank), message, share)


def make_deal(keys: Keys, ceremony: bytes, members: Sequence[bytes]) -> Deal:
    coefficients = _derive_polynomial(keys, ceremony, len(members))
    encrypted = [
        keys.encrypt_for(member, ceremony, evaluate_secret(coefficients, rank).to_bytes(32, "big"))
        for rank, member in enumerate(members)
    ]
    return Deal(ceremony, tuple(map(bls.public_key, coefficients)), tuple(encrypted))


def _derive_polynomial(keys: Keys, ceremony: bytes, members: int) -> list[int]:
    return [keys.derive_scalar("dkg", ceremony, degree) for degree in range(compute_threshold(members))]


def disclose_share(keys: Keys, ceremony: bytes, members: Sequence[bytes], recipient: bytes) -> int:
    """The share that this dealer owes a recipient, to publish in answer to that recipient's complaint."""
    return evaluate_secret(_derive_polynomial(keys, ceremony, len(members)), members.index(recipient))


def check_deal(deal: Deal, members: int) -> None:
    require(len(deal.commitments) == compute_threshold(members), Reason.BAD_DEAL, "wrong degree")
    require(len(deal.encrypted_shares) == members, Reason.BAD_DEAL, "wrong number of shares")
    require(all(map(bls.is_usable_key, deal.commitments)), Reason.BAD_DEAL, "not a curve point")


def check_share(deal: Deal, rank: int, share: int) -> None:
    matches = 0 < share < bls.ORDER and bls.public_key(share) == evaluate_public(deal.commitments, rank)
    require(matches, Reason.BAD_DEAL, "the share is not on the polynomial")


def open_share(keys: Keys, members: Sequence[bytes], dealer: bytes, deal: Deal) -> int:
    """Decrypt this member's share from one dealer, and check it against the dealer's public polynomial."""
    rank = members.index(keys.node)
    share = as_number(keys.decrypt_from(dealer, deal.ceremony, deal.encrypted_shares[rank]))
    check_share(deal, rank, share)
    return share


def compute_group_key(deals: Sequence[Deal]) -> bytes:
    return add_keys([deal.commitments[0] for deal in deals])


def join_commitments(deals: Sequence[Deal]) -> tuple[bytes, ...]:
    """The group's public polynomial."""
    return tuple(map(add_keys, zip(*(deal.commitments for deal in deals), strict=True)))


def join_shares(shares: Sequence[int], deals: Sequence[Deal]) -> KeyShare:
    return KeyShare(sum(shares) % bls.ORDER, join_commitments(deals))
