"""Leaving all that a task needs with others, so that the client's site may stop until the task is over."""

from collections.abc import Callable

from actors.core import wire
from actors.core.context import Context
from actors.roles.client.jobs import HAND_OVERS, HandOverRecord
from actors.roles.escrow.deposit import count_needed_shares, is_for_task, make_deposit
from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.ledger.types.task_record import TaskRecord
from chain.task.spec.shards import count_needed_shards


class HandOver:
    """Collects receipts: of the supervisors for training data and weights, then of the custodians."""

    def __init__(self, context: Context, job_key: bytes, read_test: Callable[[], tuple[bytes, ...]]) -> None:
        self._context, self._job_key, self._read_test = context, job_key, read_test
        self._record = HAND_OVERS.get(context.store, job_key)
        self._shares: dict[bytes, Signed[wire.KeyShare]] = {}
        self._receipts: set[bytes] = set()
        self._enough_ms: int | None = None

    def take_receipt(self, task: TaskRecord, sender: bytes) -> None:
        if sender in self._shares or sender in task.list_seated("supervisor"):
            self._receipts.add(sender)

    def serve_ciphertext(self, task: TaskRecord, asker: bytes) -> None:
        if asker in task.custodians:
            if not self._context.is_cached(self._name(task)):
                self._deposit(task)
            self._context.send_cached(asker, self._name(task))

    def _name(self, task: TaskRecord) -> bytes:
        return task.terms.session + b"escrow" + b"".join(task.custodians)

    def _deposit(self, task: TaskRecord) -> None:
        ciphertext, shares = make_deposit(self._context, task, self._read_test())
        if shares != self._shares:
            self._receipts.difference_update(self._shares)
        self._shares = shares
        self._context.cache_packet(self._name(task), wire.EscrowCiphertext(task.terms.session, ciphertext))

    def act(self, task: TaskRecord) -> None:
        context, session = self._context, task.terms.session
        is_running = task.phase in ("keying", "training", "evaluating")
        if not task.custodians or not is_running or self._record == HandOverRecord.of(task):
            return
        supervisors = [node for node in task.list_seated("supervisor") if node not in self._receipts]
        if supervisors and context.throttle(("receipts", session), context.params.probe_ms // 2):
            context.send(supervisors, wire.WantReceipt(session))
        # The test rows wait, since training cannot begin before the rest has gone up the same link.
        if not self._is_training_safe(task):
            return
        if not any(is_for_task(task, it.body) for it in self._shares.values()):
            self._deposit(task)
        custodians = [node for node in task.custodians if node not in self._receipts]
        if custodians and context.throttle(("deposit", session), context.params.probe_ms // 2):
            for node in custodians:
                context.send([node], wire.EscrowShare(session, self._shares[node]))
        # One share must be spare. And until there is a committee, a short fork could seat the task anew.
        if len(task.custodians) - len(custodians) > count_needed_shares(task) and task.committees:
            self._finish(task, has_all=not supervisors and not custodians)

    def _is_training_safe(self, task: TaskRecord) -> bool:
        """Whether any supervisors who are enough to go on are also enough to give a recruit the data."""
        holders = self._receipts.intersection(task.list_seated("supervisor"))
        may_fail = task.supervisors - compute_threshold(task.supervisors)
        return len(holders) - may_fail >= count_needed_shards(task.terms.definition, task.supervisors)

    def _finish(self, task: TaskRecord, has_all: bool) -> None:
        """Each further receipt makes the task safer, so the last ones get as long as any absent worker."""
        context = self._context
        self._enough_ms = self._enough_ms or context.now_ms
        if has_all or context.has_reached(self._enough_ms + context.params.offline_ms):
            self._record = HandOverRecord.of(task)
            HAND_OVERS.put(context.store, self._job_key, self._record)
