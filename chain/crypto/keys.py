"""A node's keys, all derived from one seed. Its identity is its ECDSA public key."""

from typing import Annotated

from coincurve import PrivateKey
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec import Meta

from chain.codec import encode
from chain.crypto import bls
from chain.crypto.hashes import as_number
from chain.errors import Invalid, Reason

NodeId = Annotated[bytes, Meta(min_length=33, max_length=33)]


class Keys:
    """A node's private keys: one for signing and encryption, and one for the VRF. `node` is its public ID."""

    def __init__(self, seed: bytes) -> None:
        self._seed = seed
        self._ecdsa = PrivateKey(self.derive_secret("ecdsa")[:32])
        self._vrf_secret = self.derive_scalar("vrf")
        self.node: bytes = self._ecdsa.public_key.format()
        self.vrf_key = bls.public_key(self._vrf_secret)

    def __reduce__(self) -> str:
        """Refuse to be pickled, so that Ray cannot send the keys to another process by accident."""
        raise TypeError("private keys never leave their owner")

    def derive_secret(self, *purpose: object) -> bytes:
        """Derive 64 secret bytes for a purpose.

        A restarted node derives the same ones, so it never contradicts itself.
        """
        return _expand(self._seed, encode(purpose))

    def derive_scalar(self, *purpose: object) -> int:
        return as_number(self.derive_secret(*purpose)) % (bls.ORDER - 1) + 1

    def sign_digest(self, digest: bytes) -> bytes:
        return self._ecdsa.sign_recoverable(digest, hasher=None)

    def prove_vrf(self, message: bytes) -> bytes:
        return bls.sign(self._vrf_secret, message)

    def encrypt_for(self, recipient: bytes, context: bytes, secret: bytes) -> bytes:
        """Encrypt a secret so that only this node and the recipient can read it, and only under `context`."""
        return self.open_cipher(recipient, context).encrypt(secret, [self.node])

    def decrypt_from(self, sender: bytes, context: bytes, ciphertext: bytes) -> bytes:
        try:
            return self.open_cipher(sender, context).decrypt(ciphertext, [sender])
        except (InvalidTag, ValueError):
            raise Invalid(Reason.BAD_CIPHERTEXT) from None

    def open_cipher(self, peer: bytes, context: bytes) -> AESSIV:
        """The cipher that this node shares with a peer, for those who use it often."""
        return AESSIV(_expand(self._ecdsa.ecdh(peer), context))


def _expand(secret: bytes, context: bytes) -> bytes:
    return HKDF(SHA256(), length=64, salt=b"pouw-ray", info=context).derive(secret)
