"""How an evaluator gets the test rows from a task's custodians."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.escrow.custodian import Custodian
from actors.roles.escrow.deposit import (
    check_share,
    compute_max_ciphertext_bytes,
    count_needed_shares,
    is_for_task,
    open_deposit,
)
from chain.crypto.hashes import as_number, hash_bulk
from chain.ledger.types.task_record import TaskRecord

# 8 Mbit/s. On a slower link the client is asked as well, and the rows may come twice.
_BYTES_PER_MS = 1_000


class Withdrawal:
    """Collects a majority of the shares, and then one copy of the ciphertext.

    It drops whatever the client has not signed for. So a custodian can withhold its part, but not spoil it.
    """

    def __init__(self, context: Context, custodian: Custodian) -> None:
        """`custodian` is this node's own, which may hold a share and the ciphertext already."""
        self._context, self._custodian = context, custodian
        # By custodian. None stands for its word that the client left nothing with it.
        self._answers: dict[bytes, wire.KeyShare | None] = {}
        self._ciphertext: tuple[bytes, bytes] | None = None
        self._began_ms: int | None = None

    def receive(
        self, task: TaskRecord, sender: bytes, message: wire.EscrowShare | wire.EscrowCiphertext
    ) -> None:
        if sender not in task.custodians:
            return
        if isinstance(message, wire.EscrowCiphertext):
            shares, digest = self._list_majority(task), hash_bulk(message.data)
            if shares and digest == shares[0].ciphertext_hash:
                self._ciphertext = digest, message.data
        elif self._answers.get(sender) is None:
            if message.share:
                check_share(self._context.network, task, sender, message.share)
            self._answers[sender] = message.share.body if message.share else None

    def _list_majority(self, task: TaskRecord) -> list[wire.KeyShare]:
        """The shares of one ciphertext, if they are enough. A client may have signed for several."""
        shares = [it for it in self._answers.values() if it and is_for_task(task, it)]
        for digest in {it.ciphertext_hash for it in shares}:
            alike = [it for it in shares if it.ciphertext_hash == digest]
            if len(alike) >= count_needed_shares(task):
                return alike
        return []

    def collect(self, task: TaskRecord) -> tuple[bytes, ...] | None:
        """Ask for what is missing, and return the fragments once all is here.

        It raises `Invalid` only if what the client has signed does not decrypt.
        """
        context, session, own = self._context, task.terms.session, self._custodian.find_share(task)
        if context.node in task.custodians:
            self._answers[context.node] = own.body if own else None
        shares = self._list_majority(task)
        if not shares:
            if context.throttle(("shares", session), context.params.probe_ms // 2):
                missing = [node for node in task.custodians if self._answers.get(node) is None]
                context.send(missing, wire.WantShare(session))
            return None
        if own and own.body in shares:
            return open_deposit(shares, self._custodian.read_ciphertext(task))
        if self._ciphertext and self._ciphertext[0] == shares[0].ciphertext_hash:
            return open_deposit(shares, self._ciphertext[1])
        # All offer the same bytes, which a gateway fetches once. So the next can be asked early.
        if turn := context.throttle(("ciphertext", session), context.params.probe_ms):
            holders = [it.holder for it in shares]
            context.send(
                [holders[(as_number(context.node) + turn) % len(holders)]], wire.WantCiphertext(session)
            )
        return None

    def is_failing(self, task: TaskRecord) -> bool:
        """Whether too many custodians have nothing, or are too slow. The client should then be asked too."""
        context, probe_ms = self._context, self._context.params.probe_ms
        empty = sum(share is None for share in self._answers.values())
        if len(task.custodians) - empty < count_needed_shares(task):
            return True
        self._began_ms = self._began_ms or context.now_ms
        transfer_ms = len(task.custodians) * probe_ms + compute_max_ciphertext_bytes(task) // _BYTES_PER_MS
        return context.has_reached(
            self._began_ms + 2 * probe_ms + transfer_ms * bool(self._list_majority(task))
        )
