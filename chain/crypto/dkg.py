"""Joint-Feldman distributed key generation. Every member deals; the group's secret key never exists."""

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

SealedShare = Annotated[bytes, Meta(min_length=48, max_length=48)]


class Deal(Record, frozen=True, tag="deal"):
    """A dealer's public polynomial, and a share for each member that only that member can read."""

    ceremony: Hash
    commitments: Annotated[tuple[BlsKey, ...], Meta(max_length=MAX_MEMBERS)]
    encrypted_shares: Annotated[tuple[SealedShare, ...], Meta(max_length=MAX_MEMBERS)]


@dataclass(frozen=True)
class KeyShare:
    secret: int = field(repr=False)
    commitments: tuple[bytes, ...]

    @property
    def group_key(self) -> bytes:
        return self.commitments[0]

    def is_share_of(self, rank: int, message: bytes, share: bytes) -> bool:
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
    return evaluate_secret(_derive_polynomial(keys, ceremony, len(members)), members.index(recipient))


def check_deal(deal: Deal, members: int) -> None:
    require(len(deal.commitments) == compute_threshold(members), Reason.BAD_DEAL, "wrong degree")
    require(len(deal.encrypted_shares) == members, Reason.BAD_DEAL, "wrong number of shares")
    require(all(map(bls.is_usable_key, deal.commitments)), Reason.BAD_DEAL, "not a curve point")


def check_share(deal: Deal, rank: int, share: int) -> None:
    matches = 0 < share < bls.ORDER and bls.public_key(share) == evaluate_public(deal.commitments, rank)
    require(matches, Reason.BAD_DEAL, "the share is not on the polynomial")


def open_share(keys: Keys, members: Sequence[bytes], dealer: bytes, deal: Deal) -> int:
    """This member's share from one dealer, checked against the dealer's public polynomial."""
    rank = members.index(keys.node)
    share = as_number(keys.decrypt_from(dealer, deal.ceremony, deal.encrypted_shares[rank]))
    check_share(deal, rank, share)
    return share


def compute_group_key(deals: Sequence[Deal]) -> bytes:
    return add_keys([deal.commitments[0] for deal in deals])


def join_shares(shares: Sequence[int], deals: Sequence[Deal]) -> KeyShare:
    by_degree = zip(*(deal.commitments for deal in deals), strict=True)
    return KeyShare(sum(shares) % bls.ORDER, tuple(map(add_keys, by_degree)))
