"""The custodian's duty: keeping a client's encrypted test rows, and a share of their key, for evaluators."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.escrow.deposit import check_share, compute_max_ciphertext_bytes, is_for_task
from actors.roles.participant.link import ChainLink
from chain.codec import Record
from chain.crypto.hashes import hash_bulk
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.ledger.types.task_record import TaskRecord
from chain.storage import Table

# A replica that lags lacks a task too. So one that a fork has undone is given up only after this long.
_ORPHANED_MS = 7 * 24 * 3_600_000


class HeldShare(Record, frozen=True):
    """A custodian's share of one task's key."""

    share: Signed[wire.KeyShare]
    # On the chain's clock.
    received_ms: int
    has_ciphertext: bool = False


# Both by the task's ID.
HELD_SHARES = Table(b"K", HeldShare)
CIPHERTEXTS = Table(b"C", bytes)


class Custodian:
    """A part of the evaluator's role. It needs no seat, and may later get an evaluator's in the same task."""

    def __init__(self, context: Context, link: ChainLink) -> None:
        self._context, self._link = context, link
        self._held = dict(HELD_SHARES.items(context.store))

    def list_tasks(self) -> list[bytes]:
        return list(self._held)

    def find_share(self, task: TaskRecord) -> Signed[wire.KeyShare] | None:
        """Only once the ciphertext is here too, so that whoever shows a share can be asked for that."""
        held = self._held.get(task.id)
        return held.share if held and held.has_ciphertext and is_for_task(task, held.share.body) else None

    def read_ciphertext(self, task: TaskRecord) -> bytes:
        return CIPHERTEXTS.get(self._context.store, task.id) or b""

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        view = self._link.view
        own = (it for it in (view.tasks if view else ()) if self._context.node in it.custodians)
        task = next((it for it in own if it.terms.session == message.session and it.phase != "closed"), None)
        if view is None or task is None:
            return
        # A round opens only once the history has ended, so nobody can train on what is released.
        is_evaluator = task.evaluation is not None and sender in task.evaluation.members
        match message:
            case wire.EscrowShare(_, share) if share and sender == task.client:
                self._take_share(task, share, view.head.clock_ms)
            case wire.EscrowCiphertext(_, data) if sender == task.client:
                self._take_ciphertext(task, data)
            case wire.WantShare() if is_evaluator:
                self._context.send([sender], wire.EscrowShare(message.session, self.find_share(task)))
            case wire.WantCiphertext() if is_evaluator and self.find_share(task):
                self._serve_ciphertext(task, sender)

    def _take_share(self, task: TaskRecord, share: Signed[wire.KeyShare], clock_ms: int) -> None:
        """The client repeats the share until it has a receipt. The first one stands."""
        context, held, session = self._context, self._held.get(task.id), task.terms.session
        check_share(context.network, task, context.node, share)
        if held is None or not is_for_task(task, held.share.body):
            self._erase(task.id)
            self._save(task.id, HeldShare(share, clock_ms))
        if self.find_share(task):
            context.send([task.client], wire.Receipt(session))
        elif context.throttle(("deposit", session), context.params.probe_ms):
            context.send([task.client], wire.WantCiphertext(session))

    def _take_ciphertext(self, task: TaskRecord, data: bytes) -> None:
        held = self._held.get(task.id)
        if held is None or held.has_ciphertext:
            return
        require(len(data) <= compute_max_ciphertext_bytes(task), Reason.TOO_LARGE)
        require(hash_bulk(data) == held.share.body.ciphertext_hash, Reason.WRONG_DIGEST)
        CIPHERTEXTS.put(self._context.store, task.id, data)
        self._save(task.id, HeldShare(held.share, held.received_ms, has_ciphertext=True))
        if self.find_share(task):
            self._context.send([task.client], wire.Receipt(task.terms.session))

    def _serve_ciphertext(self, task: TaskRecord, asker: bytes) -> None:
        context, key = self._context, task.id + b"escrow"
        if not context.is_cached(key):
            context.cache_packet(key, wire.EscrowCiphertext(task.terms.session, self.read_ciphertext(task)))
        context.send_cached(asker, key)

    def follow(self, view: wire.View) -> None:
        for task_id, held in list(self._held.items()):
            task, is_old = view.find_task(task_id), view.head.clock_ms > held.received_ms + _ORPHANED_MS
            if (task and task.phase == "closed") or (task_id in view.missing_tasks and is_old):
                self._erase(task_id)

    def _save(self, task_id: bytes, held: HeldShare) -> None:
        self._held[task_id] = held
        HELD_SHARES.put(self._context.store, task_id, held)

    def _erase(self, task_id: bytes) -> None:
        if self._held.pop(task_id, None):
            HELD_SHARES.delete(self._context.store, task_id)
            CIPHERTEXTS.delete(self._context.store, task_id)
            self._context.evict_packets(task_id + b"escrow")
