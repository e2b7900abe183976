"""A record with its author's ECDSA signature, good on one network only."""

from collections import OrderedDict
from functools import cached_property
from typing import Annotated, Generic, TypeVar

from coincurve import PublicKey
from msgspec import Meta

from chain.codec import Record, encode
from chain.crypto.hashes import as_number, hash_bulk, sha256
from chain.crypto.keys import Keys, NodeId
from chain.errors import Reason, require

SIGNATURE_BYTES = 65
_HALF_ORDER = 0x7FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF5D576E7357A4501DDFE92F46681B20A0

# The latest signatures that this process made or found good, by digest and signature. A transaction is
# checked on arrival and again inside its block, and a node's own votes and messages come back in slots.
_known_signers: OrderedDict[bytes, bytes] = OrderedDict()
_MAX_KNOWN_SIGNERS = 16_384

Body = TypeVar("Body", bound=Record, covariant=True)
Made = TypeVar("Made", bound=Record)


class Signed(Record, Generic[Body], frozen=True, dict=True):
    """A record together with its author's ID and signature.

    Every kind of body has a tag of its own, so a signature on one kind of record is none on another. The
    signature also covers `network`, the genesis hash, so it cannot be replayed on another network.
    """

    body: Body
    signer: NodeId
    signature: Annotated[bytes, Meta(min_length=SIGNATURE_BYTES, max_length=SIGNATURE_BYTES)]

    @cached_property
    def id(self) -> bytes:
        """The hash of the signer and the body.

        It leaves out the signature, so signing again cannot change it.
        """
        return _compute_id(self.body, self.signer)

    def check(self, network: bytes) -> None:
        # Remember a success, since every transaction in the mempool is checked again after each new tip.
        if self.__dict__.get("good_on") != network:
            check_signature(network, self.id, self.signer, self.signature)
            self.__dict__["good_on"] = network


def sign(keys: Keys, network: bytes, body: Made) -> Signed[Made]:
    body_id = _compute_id(body, keys.node)
    signed = Signed(body, keys.node, sign_id(keys, network, body_id))
    signed.__dict__["id"] = body_id
    return signed


def sign_id(keys: Keys, network: bytes, body_id: bytes) -> bytes:
    digest = sha256(network + body_id)
    signature = keys.sign_digest(digest)
    _remember_signer(digest + signature, keys.node)
    return signature


def check_signature(network: bytes, body_id: bytes, signer: bytes, signature: bytes) -> None:
    digest = sha256(network + body_id)
    if _known_signers.get(digest + signature) != signer:
        require(_recover(digest, signature) == signer, Reason.BAD_SIGNATURE)
        _remember_signer(digest + signature, signer)


def _remember_signer(signed_digest: bytes, signer: bytes) -> None:
    _known_signers[signed_digest] = signer
    if len(_known_signers) > _MAX_KNOWN_SIGNERS:
        _known_signers.popitem(last=False)


def _compute_id(body: Record, signer: bytes) -> bytes:
    return hash_bulk(encode((signer, body)))


def _recover(digest: bytes, signature: bytes) -> bytes | None:
    """The key that made a signature, or None.

    A high S is refused, as in Bitcoin, since anyone could otherwise turn a valid signature into a second one.
    """
    if as_number(signature[32:64]) > _HALF_ORDER or signature[64] > 1:
        return None
    try:
        return PublicKey.from_signature_and_message(signature, digest, hasher=None).format()
    except ValueError:
        return None
