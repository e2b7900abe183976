"""Encrypting a task's test rows under a key that is shared among its custodians, and decrypting them."""

from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from actors.core import wire
from actors.core.context import Context
from chain.codec import decode, encode
from chain.crypto.hashes import as_number, hash_bulk, hash_of
from chain.crypto.signed import Signed
from chain.crypto.threshold import evaluate_secret, recover_secret
from chain.errors import Invalid, Reason, require
from chain.ledger.types.task_record import TaskRecord

# More than the encoding adds to a fragment, and than the encoding and the cipher add to the whole.
_OVERHEAD_BYTES = 32


def count_needed_shares(task: TaskRecord) -> int:
    return len(task.custodians) // 2 + 1


def compute_max_ciphertext_bytes(task: TaskRecord) -> int:
    definition = task.terms.definition
    fragment_bytes = definition.data.fragment_rows * definition.row_bytes + _OVERHEAD_BYTES
    return definition.test_fragments * fragment_bytes + _OVERHEAD_BYTES


def _open_cipher(secret: int) -> AESSIV:
    """It needs no nonce, so a restarted client makes the very same ciphertext."""
    return AESSIV(hash_of("escrow key", secret.to_bytes(32, "big")))


def make_deposit(
    context: Context, task: TaskRecord, fragments: Sequence[bytes]
) -> tuple[bytes, dict[bytes, Signed[wire.KeyShare]]]:
    """The ciphertext, and each custodian's share.

    A fork may draw other custodians. They get another key, so that shares of two draws never add up.
    """
    session, custodians = task.terms.session, task.custodians
    coefficients = [
        context.keys.derive_scalar("escrow", session, custodians, power)
        for power in range(count_needed_shares(task))
    ]
    ciphertext = _open_cipher(coefficients[0]).encrypt(encode(tuple(fragments)), [session])
    digest, shares = hash_bulk(ciphertext), {}
    for rank, node in enumerate(custodians):
        value = evaluate_secret(coefficients, rank).to_bytes(32, "big")
        shares[node] = context.sign(wire.KeyShare(session, custodians, node, value, digest))
    return ciphertext, shares


def is_for_task(task: TaskRecord, share: wire.KeyShare) -> bool:
    return bool(task.custodians) and (share.session, share.custodians) == (
        task.terms.session,
        task.custodians,
    )


def check_share(network: bytes, task: TaskRecord, holder: bytes, share: Signed[wire.KeyShare]) -> None:
    """Only the client can make a share that passes, so whatever comes of such shares is its own doing."""
    require(share.signer == task.client, Reason.NOT_THE_CLIENT)
    require(is_for_task(task, share.body), Reason.NOT_ASKED)
    require(share.body.holder == holder and holder in task.custodians, Reason.NOT_A_MEMBER)
    share.check(network)


def open_deposit(shares: Sequence[wire.KeyShare], ciphertext: bytes) -> tuple[bytes, ...]:
    """From a majority of the shares. The caller checks the fragments against their hashes."""
    secret = recover_secret({it.custodians.index(it.holder): as_number(it.value) for it in shares})
    try:
        plaintext = _open_cipher(secret).decrypt(ciphertext, [shares[0].session])
    except (InvalidTag, ValueError):
        raise Invalid(Reason.BAD_CIPHERTEXT) from None
    fragments: tuple[bytes, ...] = decode(tuple[bytes, ...], plaintext)
    return fragments
