"""What anyone can do to an ECDSA signature without the key."""

CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def mirror(signature: bytes) -> bytes:
    """The other signature that recovers the same key: high S, and the other recovery ID."""
    high_s = CURVE_ORDER - int.from_bytes(signature[32:64], "big")
    return signature[:32] + high_s.to_bytes(32, "big") + bytes([signature[64] ^ 1])
