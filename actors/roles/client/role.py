"""The client's agent. Its owner gives it orders; it outlives the program that gave them."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.client.jobs import (
    FORMER_TASK_IDS,
    FRAGMENTS,
    HAND_OVERS,
    JOB_VERSIONS,
    JOBS,
    MODELS,
    SLOTS,
    STOPPED_JOBS,
    TEST_FRAGMENTS,
    TRAININGS,
    HandOverRecord,
    JobRecord,
    JobStatus,
    TrainingSummary,
)
from actors.roles.client.session import ClientSession
from actors.roles.participant.role import Participant
from actors.roles.participant.wallet import FEE_ATOMS
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tasks.registration import MIN_MINERS, check_order
from chain.ledger.state.tables import FIRST_RULES_VERSION
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import Output, PayForTask, RevokeTask, Transaction, Transfer
from chain.task.history.slots import Slot
from chain.work import Model

_NO_UPGRADE = "too few verifiers are running to approve the upgrade to this release's rules"


class Client(Participant[ClientSession]):
    """The agent of one wallet. Its owner's orders arrive as calls of the public methods below."""

    session_class: type[ClientSession] = ClientSession

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self._open_jobs = {job.key: job for job in JOBS.values(self.context.store) if not job.is_over}
        self._unserved_ms: dict[bytes, int] = {}
        self._refusals: dict[bytes, str] = {}

    # The owner's orders

    def submit(self, order: PayForTask, fragments: tuple[bytes, ...], memo: bytes) -> bytes:
        """Returns the job's key."""
        context = self.context
        definition = check_order(context.rules, context.params, order)
        missing = self.list_missing_weights(tuple(definition.config.weight_hashes if definition else ()))
        require(not missing, Reason.WRONG_WEIGHT, f"the agent lacks {len(missing)} of the model's weights")
        key = hash_of("job", order, len(list(context.store.scan(JOBS.prefix))))
        FRAGMENTS.put(context.store, key, fragments)
        self._save(JobRecord(key, order, memo, context.now_ms))
        self.link.has_news = True
        return key

    def list_missing_weights(self, hashes: tuple[bytes, ...]) -> list[bytes]:
        """Those that the owner must hand over with `add_weight` before it submits a task that names them."""
        return [weight_hash for weight_hash in hashes if not self.context.weights.has(weight_hash)]

    def add_weight(self, data: bytes) -> None:
        self.context.weights.add(data)

    def read_weight(self, weight_hash: bytes) -> bytes:
        require(self.context.weights.has(weight_hash), Reason.WRONG_WEIGHT, "the agent has lost a weight")
        return bytes(self.context.weights.read(weight_hash))

    def revoke(self, key: bytes) -> None:
        job = self.read_job(key)
        task = self._find_task(job)
        has_started = job.is_over or (task is not None and bool(task.seats))
        require(not has_started, Reason.WRONG_PHASE, "only a task that has no workers yet can be revoked")
        require(not job.raised, Reason.WRONG_PHASE, "a higher bid is on its way; try again shortly")
        self._save(replace(job, wants_revoke=True) if job.payment else replace(job, error="it was revoked"))

    def stop(self, key: bytes) -> None:
        """End a task with the model that it has. One that has no workers yet is revoked instead."""
        job = self.read_job(key)
        task = self._find_task(job)
        has_ended = job.is_over or (
            task is not None and task.phase not in ("recruiting", "keying", "training")
        )
        require(not has_ended, Reason.WRONG_PHASE, "its training has ended already")
        if task is None or not task.seats:
            self.revoke(key)
        # Its workers may be seated before the revocation lands.
        STOPPED_JOBS.put(self.context.store, key, True)
        self.link.has_news = True

    def repost(self, key: bytes, fee_atoms: int) -> None:
        job, view = self.read_job(key), self.link.view
        task = self._find_task(job)
        has_started = job.is_over or (task is not None and bool(task.seats))
        require(not has_started, Reason.WRONG_PHASE, "a task that has workers cannot be posted again")
        require(fee_atoms > job.order.fee_atoms, Reason.FEE_TOO_LOW, "the new fee must be higher")
        if job.payment is None:
            self._save(replace(job, order=replace(job.order, fee_atoms=fee_atoms)))
            return
        if view is None or task is None or job.raised:
            raise Invalid(Reason.WRONG_PHASE, "the last bid is not in a block yet; try again shortly")
        is_paid = self._post_again(view, job, task, fee_atoms)
        require(is_paid, Reason.OVERSPENT, "the wallet's spendable coins are not enough")

    def _post_again(self, view: wire.View, job: JobRecord, task: TaskRecord, fee_atoms: int) -> bool:
        order = replace(job.order, fee_atoms=fee_atoms, replaces=task.id)
        if raised := self.wallet.pay(view, order, fee_atoms - task.unburnt_fee_atoms):
            self._save(replace(job, raised=raised))
        return raised is not None

    def transfer(self, outputs: tuple[Output, ...], fee_atoms: int = FEE_ATOMS) -> Transaction:
        view = self.link.view
        transaction = self.wallet.pay(view, Transfer(), 0, outputs, fee_atoms) if view else None
        if transaction is None:
            raise Invalid(Reason.OVERSPENT, "the wallet's spendable coins are not enough")
        return transaction

    def is_transfer_pending(self, transaction_id: bytes) -> bool:
        """Whether the wallet is still sending it. Only the blocks can tell whether it was mined."""
        if transaction_id in self._refusals:
            raise Invalid(Reason.NOT_ASKED, f"the chain refused it: {self._refusals.pop(transaction_id)}")
        return transaction_id in self.wallet.pending

    def read_view(self) -> wire.View | None:
        return self.link.view

    def read_job(self, key: bytes) -> JobRecord:
        job = JOBS.get(self.context.store, key)
        if job is None:
            raise Invalid(Reason.UNKNOWN_TASK)
        return job

    def list_jobs(self) -> list[bytes]:
        return [job.key for job in sorted(JOBS.values(self.context.store), key=lambda job: job.submitted_ms)]

    def read_status(self, key: bytes) -> JobStatus:
        job, view = self.read_job(key), self.link.view
        task = job.record or self._find_task(job)
        training = (
            TRAININGS.get(self.context.store, task.assignment.session) if task and task.assignment else None
        )
        is_closed = task is not None and task.phase == "closed"
        return JobStatus(
            key=key,
            task_id=job.payment.id if job.payment else None,
            state="over"
            if job.is_over
            else "delivering"
            if is_closed
            else "posted"
            if job.payment
            else "waiting",
            error=job.error,
            task=task,
            training=training or TrainingSummary(),
            height=view.head.tip.height if view else 0,
            former_task_ids=self._list_former_ids(job),
            is_handed_over=self._is_handed_over(job, task),
        )

    def _is_handed_over(self, job: JobRecord, task: TaskRecord | None) -> bool:
        """An agent that has just started again has yet to hear of its task."""
        record = HAND_OVERS.get(self.context.store, job.key)
        if record is None or job.payment is None:
            return False
        return record == HandOverRecord.of(task) if task else record.task_id == job.payment.id

    def read_rules_version(self, key: bytes) -> int:
        return JOB_VERSIONS.get(self.context.store, key) or FIRST_RULES_VERSION

    def read_slots(self, session: bytes) -> list[Slot]:
        return [slot for _, slot in SLOTS.items(self.context.store, session)]

    def read_model(self, session: bytes) -> Model | None:
        return MODELS.get(self.context.store, session)

    def read_test_fragments(self, key: bytes) -> tuple[bytes, ...]:
        return TEST_FRAGMENTS.get(self.context.store, key) or ()

    # Following the chain

    def _save(self, job: JobRecord) -> None:
        JOBS.put(self.context.store, job.key, job)
        self._open_jobs[job.key] = job
        if job.is_over:
            del self._open_jobs[job.key]
            FRAGMENTS.delete(self.context.store, job.key)

    def _find_task(self, job: JobRecord) -> TaskRecord | None:
        return self.link.view.find_task(job.payment.id) if job.payment and self.link.view else None

    def _list_former_ids(self, job: JobRecord) -> tuple[bytes, ...]:
        return FORMER_TASK_IDS.get(self.context.store, job.key) or ()

    def list_watched(self) -> Iterable[bytes]:
        return [*super().list_watched(), *(job.payment.id for job in self._open_jobs.values() if job.payment)]

    def open_session(self, task: TaskRecord) -> ClientSession | None:
        job = next(
            (job for job in self._open_jobs.values() if job.payment and job.payment.id == task.id), None
        )
        return self.session_class(self.context, task, job.key) if job else None

    def take_refusal(self, refusal: wire.Refusal) -> None:
        if refusal.transaction in self.wallet.pending:
            self._refusals = {**dict(list(self._refusals.items())[-64:]), refusal.transaction: refusal.reason}
        super().take_refusal(refusal)

    def follow(self, view: wire.View) -> None:
        for job in list(self._open_jobs.values()):
            if task := self._find_task(job):
                self._follow_job(view, job, task)
            else:
                self._pay(view, job)
        super().follow(view)

    def _follow_job(self, view: wire.View, job: JobRecord, task: TaskRecord) -> None:
        if job.raised and task.outcome == "revoked":
            self._save(replace(job, order=job.raised.body.payload, payment=job.raised, raised=None))
        elif task.outcome == "interrupted" and self._is_wanted(job):
            self._start_again(view, job, task)
        elif task.phase == "closed":
            session = self.sessions.get(task.assignment.session) if task.assignment else None
            session = session or (self.open_session(task) if task.assignment else None)
            if session:
                session.task = task
            if session is None or session.is_complete:
                if session and task.outcome == "evaluated":
                    TEST_FRAGMENTS.put(self.context.store, job.key, session.pick_fragments(is_test=True))
                JOB_VERSIONS.put(self.context.store, job.key, dict(view.closed_versions)[task.id])
                self._save(replace(job, record=task))
        elif job.wants_revoke and not task.seats:
            self.link.post(RevokeTask(task.id), (Output(self.context.node, task.unburnt_fee_atoms),))
        elif task.id in view.unfillable_tasks and not job.raised and self._has_workers(view, job.order):
            self._draw_again(view, job, task)

    def _is_wanted(self, job: JobRecord) -> bool:
        return not job.wants_revoke and not STOPPED_JOBS.get(self.context.store, job.key)

    def _draw_again(self, view: wire.View, job: JobRecord, task: TaskRecord) -> None:
        """A fork may have put the task ahead of the tickets that were live when it was posted.

        But it may also be outside those tickets' limits, and each draw burns a part of the fee. So once only.
        """
        if job.order.replaces is None:
            self._post_again(view, job, task, task.fee_atoms)

    def _start_again(self, view: wire.View, job: JobRecord, task: TaskRecord) -> None:
        """An upgrade has paid for the recorded work and refunded the rest. The job goes on as a new task.

        It offers the same fee. A wallet that no longer holds so much offers what it has.
        """
        FORMER_TASK_IDS.put(self.context.store, job.key, (*self._list_former_ids(job), task.id))
        funds_atoms = sum(coin.atoms for _, coin in view.coins) - FEE_ATOMS
        order = replace(job.order, replaces=None)
        with suppress(Invalid):
            affordable = replace(order, fee_atoms=min(order.fee_atoms, funds_atoms))
            check_order(self.context.rules, self.context.params, affordable)
            order = affordable
        self._save(replace(job, order=order, payment=None, raised=None))

    def _pay(self, view: wire.View, job: JobRecord) -> None:
        """For a job whose task is not on the chain: pay for it, or keep sending the payment."""
        held = {outpoint for outpoint, _ in view.coins}
        if job.payment is not None:
            if held.issuperset(job.payment.body.inputs):
                self.wallet.track(job.payment)
            elif job.payment.id in view.missing_tasks and len(view.coins) < wire.MAX_VIEW_COINS:
                # After a fork, its coins went to another payment.
                self._save(replace(job, payment=None))
            return
        try:
            has_workers, now_ms = self._has_workers(view, job.order), self.context.now_ms
        except Invalid as error:
            self._save(replace(job, error=f"the network's new rules refuse it: {error}"))
            return
        # Other tasks tie up tickets only for a while, so the wait counts from the last of them.
        if has_workers or any(not task.is_standing for task in view.tasks):
            self._unserved_ms.pop(job.key, None)
        elif now_ms > self._unserved_ms.setdefault(job.key, now_ms) + 2 * self.context.params.draw_expiry_ms:
            lack = _NO_UPGRADE if view.upgrade_seats else "too few miners or supervisors hold live tickets"
            self._save(replace(job, error=f"{lack}; nothing was paid"))
        if not has_workers:
            return
        if payment := self.wallet.pay(view, job.order, job.order.fee_atoms):
            self._save(replace(job, payment=payment))
        elif sum(coin.atoms for _, coin in view.coins) < job.order.fee_atoms + FEE_ATOMS:
            self._save(replace(job, error="the wallet holds less than the task's fee"))

    def _has_workers(self, view: wire.View, order: PayForTask) -> bool:
        """Whether a task that is posted now can fill its seats.

        A ticket that is not live by the task's block cannot serve it, so enough must be live already. Tasks
        are posted one at a time, or two would count on the same tickets.
        """
        is_posting = any(job.payment and self._find_task(job) is None for job in self._open_jobs.values())
        if is_posting or view.upgrade_seats:
            return False
        definition, holders = (
            check_order(self.context.rules, self.context.params, order),
            dict(view.free_holders),
        )
        miners = definition.miners if definition else MIN_MINERS
        return holders.get("miner", 0) >= miners and holders.get("supervisor", 0) >= order.supervisors
