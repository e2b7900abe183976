"""Who a gateway is, and what its operator has told it."""

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from actors.core.links import Address, Contact
from chain.codec import Record
from chain.crypto.hashes import sha256
from chain.crypto.keys import Keys


class GatewayConfig(Record, frozen=True):
    # Where other sites can dial this one. With none it only dials out, and others reach it through relays.
    advertised: tuple[Address, ...] = ()
    # The sites that its invite named.
    contacts: tuple[Contact, ...] = ()


def derive_tls_key(keys: Keys) -> Ed25519PrivateKey:
    """It follows from the gateway's seed, so the pin lasts as long as the site does."""
    return Ed25519PrivateKey.from_private_bytes(keys.derive_secret("tls")[:32])


def compute_pin(key: Ed25519PublicKey) -> bytes:
    return sha256(key.public_bytes_raw())
