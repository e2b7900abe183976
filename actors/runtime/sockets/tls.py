"""TLS 1.3 with a self-signed certificate. A dialler trusts the key that its pin names, and no authority."""

import secrets
import ssl
import tempfile
from datetime import UTC, datetime
from functools import cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, PrivateFormat

from actors.roles.gateway.identity import compute_pin


def make_server_context(key: Ed25519PrivateKey) -> ssl.SSLContext:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "pouw-ray gateway")])
    first, last = datetime(2020, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, first, last).sign(key, None)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version, context.num_tickets = ssl.TLSVersion.TLSv1_3, 0
    # Python loads a key only from a file, so it is written under a password that never leaves this call.
    password = secrets.token_hex().encode()
    with tempfile.NamedTemporaryFile() as file:
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(password)))
        file.write(certificate.public_bytes(Encoding.PEM))
        file.flush()
        context.load_cert_chain(file.name, password=password)
    return context


@cache
def make_client_context() -> ssl.SSLContext:
    """The handshake still proves that the listener holds its certificate's key. `read_pin` says which."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def read_pin(session: ssl.SSLObject) -> bytes | None:
    """None for a certificate that no gateway has made."""
    try:
        key = x509.load_der_x509_certificate(session.getpeercert(binary_form=True) or b"").public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return None
    return compute_pin(key) if isinstance(key, Ed25519PublicKey) else None
