"""Turning the inbox into sealed slots, one after another."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from actors.core import wire
from actors.core.context import Context
from actors.roles.supervisor.agreement import SlotAgreement
from actors.roles.supervisor.dkg_participant import DkgParticipant
from actors.roles.supervisor.inbox import Inbox
from actors.roles.supervisor.motions import Motions
from actors.roles.supervisor.notary import Notary
from actors.roles.supervisor.proposals import Ballots, choose_ballots, is_worth_sealing, order_messages
from actors.roles.supervisor.sealing import Sealer
from actors.roles.supervisor.stores import SlotStore
from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason, require
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.events import BallotStub, MotionKind
from chain.task.history.history import History
from chain.task.history.recording import SlotDraft, compose_slot, follow_slot
from chain.task.history.slots import Slot
from chain.task.spec.assignment import Committee, find_slot_interval_ms
from chain.task.spec.data import DataManifest

_MAX_EARLY_PER_SENDER = 16
_MAX_FORWARDED = 256


class Recorder:
    """A supervisor's writer of one task's history.

    For each slot it sends the leader a ballot, or as the leader proposes the slot, and runs a
    `SlotAgreement`. It also times the leader, and asks for another if that one fails.
    """

    agreement_class: type[SlotAgreement] = SlotAgreement

    def __init__(
        self,
        context: Context,
        task: TaskRecord,
        manifest: DataManifest,
        store: SlotStore,
        dkg_participant: DkgParticipant,
        notary: Notary,
        on_slot: Callable[[Slot, bool], None],
    ) -> None:
        """`on_slot` hears of each new slot, and whether this supervisor led it."""
        self.context, self._task, self._store = context, task, store
        self._dkg_participant, self._notary, self._on_slot = dkg_participant, notary, on_slot
        self.session, self.interval_ms = task.terms.session, find_slot_interval_ms(context.params, task.terms)
        opening = store.read(store.opening)
        self.history = History(
            context.network, context.params, task.terms, manifest, opening.summary.seal if opening else None
        )
        for slot in store.read_from(store.opening + 1):
            self.history = follow_slot(self.history, task.committees, slot)
        self.inbox = Inbox(context, self.history)
        self.motions = Motions(context, self.inbox)
        self._early: dict[bytes, list[wire.AboutSlot]] = {}
        self.behind_since_ms: int | None = None
        # Whether to seal empty slots, which is set while the task waits for its auditors.
        self.may_keep_alive = False
        # The IDs of messages whose weights are not the history's, while they await a verdict.
        self.doubts: set[bytes] = set()
        self._head = (b"", 0)
        self._open_slot()

    @property
    def committees(self) -> Sequence[Committee]:
        return self._task.committees

    @property
    def committee(self) -> Committee | None:
        """The committee that seals the next slot, or None while this node's view of the chain lacks it."""
        return (
            self.committees[self.history.committee] if self.history.committee < len(self.committees) else None
        )

    @property
    def is_troubled(self) -> bool:
        """Whether slots may be held up, in which case a silent miner may only be waiting for one."""
        return self.agreement is None or self.agreement.view > 0

    def move(self, kind: MotionKind, node: bytes) -> None:
        if committee := self.committee:
            self.motions.move(self.history, committee, kind, node)

    def follow(self, task: TaskRecord) -> None:
        if len(task.ceremonies) >= len(self._task.ceremonies):
            self._task = task
        if self.agreement is None:
            self._open_agreement()
        else:
            # The slot under way may be the one that hands over to a committee which has only just formed.
            self.agreement.committees = self.committees

    def _open_slot(self) -> None:
        self.opened_ms = self._balloted_ms = self.context.now_ms
        self._ballots: dict[bytes, Signed[wire.Ballot]] = {}
        self._stubs: dict[bytes, Signed[BallotStub]] = {}
        self._quorum_ms: int | None = None
        self._busy_ms: int | None = None
        self._has_balloted = self._has_new_ballot = False
        # While this holds, no ballot is cast. The miners soon rest, since nothing of theirs gets sealed.
        self._is_waiting_for_auditors = self.history.is_waiting_for_auditors()
        self.agreement: SlotAgreement | None = None
        self._open_agreement()

    def _open_agreement(self) -> None:
        committee, context = self.committee, self.context
        if committee is None or context.node not in committee.members or self.history.task_state.ending:
            return
        notaries = self._notary.find_notaries(self._task)
        if notaries is None and not self._task.is_standing:
            return  # A fork has taken their term back for now.
        if key := self._dkg_participant.find_share(self._task.ceremonies[self.history.committee]):
            self.agreement = self.agreement_class(
                context,
                self.history,
                self.committees,
                Sealer(context, self.history, committee, key, self._notary, notaries),
                self.inbox.add_own_event,
                self.doubts,
            )

    def receive(self, sender: bytes, message: wire.AboutSlot) -> None:
        number, context = self.history.next_number, self.context
        if isinstance(message, wire.Countersignature) and message.slot <= number:
            if self.agreement and message.slot == number:
                self.agreement.sealer.notaries.add(sender, message)
        elif message.slot > number:
            if message.slot == number + 1:
                self._early[sender] = [*self._early.get(sender, [])[-_MAX_EARLY_PER_SENDER:], message]
            self.behind_since_ms = self.behind_since_ms or context.now_ms
        elif message.slot < number:
            # The last votes on a slot always trail in after it is sealed. Only a later one shows a laggard.
            is_laggard = context.now_ms > self.opened_ms + self.interval_ms
            if is_laggard and context.throttle(("laggard", self.session, sender), context.params.probe_ms):
                self._store.serve(sender, message.slot)
        elif isinstance(message, wire.CastBallot):
            ballot = message.ballot
            require(self.agreement and sender in self.agreement.committee.members, Reason.NOT_A_MEMBER)
            require(
                (ballot.signer, ballot.body.session, ballot.body.slot) == (sender, self.session, number),
                Reason.BAD_SLOT,
            )
            ballot.check(context.network)
            self._ballots[sender], self._has_new_ballot = ballot, True
            if message.stub and message.stub.signer == sender:
                self._stubs[sender] = message.stub
        elif self.agreement:
            self.agreement.receive(sender, message)

    def take_slot(self, slot: Slot) -> None:
        """Catch up with a slot that the others have sealed without this supervisor.

        One that lies further ahead must open a run, and the history starts again from it.
        """
        history = self.history
        if slot.header.number > history.next_number:
            history = History(
                history.network, history.params, history.assignment, history.manifest, slot.summary.seal
            )
        else:
            history = follow_slot(history, self.committees, slot)
        self._advance(history, slot, has_led=False)

    def _advance(self, history: History, slot: Slot, has_led: bool) -> None:
        self.history, self.behind_since_ms = history, None
        self._store.add(slot, history.assignment.is_standing)
        self.inbox.rebase(history, slot.body.events)
        self._open_slot()
        self._on_slot(slot, has_led)
        early, self._early = self._early, {}
        for sender, messages in early.items():
            for message in messages:
                with suppress(Invalid):
                    self.receive(sender, message)
        self.context.wake_at(self.context.now_ms)

    def act(self) -> None:
        agreement = self.agreement
        if agreement is None:
            return
        if not agreement.has_prepared and not agreement.lock:
            (self._lead if agreement.leader == self.context.node else self._cast_ballot)(agreement)
        if (
            self.context.throttle(("leader", self.session), self.context.params.leader_timeout_ms // 8)
            or agreement.is_leader_lying
        ):
            self._watch_leader(agreement)
        settled = agreement.act()
        if agreement.view:
            # Vote to replace the failed leader even if this supervisor only followed the others to the new
            # view. Otherwise the next slot would wait for that leader again.
            self.motions.move(
                self.history, agreement.committee, "replace_leader", agreement.find_leader(agreement.view - 1)
            )
        if settled:
            draft, beacon = settled
            self._advance(draft.history, draft.seal(beacon), has_led=agreement.leader == self.context.node)

    def _is_time(self) -> bool:
        """Whether to send a ballot. Slots come at a steady pace, but sooner when all miners wait for one."""
        is_early = not self._has_balloted and self.context.now_ms < self.opened_ms + self.interval_ms
        if is_early and self._is_everyone_waiting():
            return True
        return self.context.has_reached(self._balloted_ms + self.interval_ms)

    def _is_everyone_waiting(self) -> bool:
        outlook = self.inbox.outlook
        end = outlook.task_state.find_end_step(outlook.schedule)
        return all(outlook.find_next_step(index) >= end for index in outlook.task_state.rosters[-1].miners)

    def _sign_ballot(self) -> Signed[wire.Ballot]:
        return self.context.sign(
            wire.Ballot(self.session, self.history.next_number, self.inbox.make_ballot())
        )

    def _sign_stub(self) -> Signed[BallotStub] | None:
        arrivals_ms = self.inbox.ready.values()
        if self.history.task_state.work_log is None or not arrivals_ms:
            return None
        return self.context.sign(
            BallotStub(self.session, self.history.next_number, min(arrivals_ms), max(arrivals_ms))
        )

    def _cast_ballot(self, agreement: SlotAgreement) -> None:
        if self.inbox.ready and not self._is_waiting_for_auditors and self._is_time():
            self._balloted_ms, self._has_balloted = self.context.now_ms, True
            self.context.send(
                [agreement.leader],
                wire.CastBallot(self.session, agreement.slot, self._sign_ballot(), self._sign_stub()),
            )

    def _lead(self, agreement: SlotAgreement) -> None:
        context, ballots = self.context, self._collect_ballots(agreement)
        # An empty slot shows the chain that a task which waits for its auditors has not stalled.
        is_keep_alive = (
            self.may_keep_alive and context.now_ms > self.opened_ms + context.params.stall_timeout_ms // 4
        )
        if not ballots and not is_keep_alive and not self._has_pending_events(agreement):
            return
        draft = self.compose(ballots)
        if is_keep_alive or is_worth_sealing(self.history, draft):
            agreement.propose(draft, ballots)

    def _has_pending_events(self, agreement: SlotAgreement) -> bool:
        """Whether to try a slot without messages, to record events or to end the run.

        Events ride along with the next messages, unless those are slow to come.
        """
        context, interval_ms = self.context, self.interval_ms
        if not self.inbox.events and not self.history.is_run_settled():
            return False
        is_time = (self.history.is_run_over() and not self.inbox.ready) or context.has_reached(
            self.opened_ms + 3 * interval_ms
        )
        return (
            is_time
            and context.throttle(("pending events", self.session, agreement.slot), interval_ms // 4) > 0
        )

    def _collect_ballots(self, agreement: SlotAgreement) -> Ballots:
        """The ballots to compose a slot from, or none yet. With a quorum, it waits briefly for the rest."""
        if not self._has_new_ballot or not self.inbox.ready or len(self._ballots) + 1 < agreement.threshold:
            return ()
        if self._is_waiting_for_auditors:
            return ()
        self._quorum_ms = self._quorum_ms or self.context.now_ms
        is_complete = len(self._ballots) + 1 == len(agreement.committee.members)
        if not is_complete and not self.context.has_reached(self._quorum_ms + self.interval_ms // 8):
            return ()
        self._has_new_ballot = False
        sound = [ballot for ballot in self._ballots.values() if self.inbox.is_closed(ballot.body.order)]
        if len(sound) + 1 < agreement.threshold:
            return ()
        return choose_ballots(self._sign_ballot(), sound, agreement.threshold)

    def compose(self, ballots: Ballots) -> SlotDraft:
        messages = order_messages(ballots, self.inbox.held) if ballots else []
        # A ballot earns its pay if it names any of the slot's messages, even if the order did without it.
        recorded = {message.signed.id for message in messages}
        stubs = [
            stub
            for node, stub in self._stubs.items()
            if not recorded.isdisjoint(self._ballots[node].body.order)
        ]
        own = self._sign_stub() if messages else None
        events = [*filter(None, [own]), *stubs, *(it.event for it in self.inbox.events.values())]
        return compose_slot(self.history, self.committees, messages, events)

    def _watch_leader(self, agreement: SlotAgreement) -> None:
        """Ask to replace a leader who leaves anything waiting, whether it is silent, slow or selective.

        First forward what waits to the whole committee, since the leader may simply not have received it.
        """
        context, inbox, timeout_ms = self.context, self.inbox, self.context.params.leader_timeout_ms
        committee, view, events = agreement.committee, agreement.view, inbox.list_admissible(self.committees)
        waited_ms = self._measure_wait(agreement, [it.since_ms for it in events])
        if waited_ms > timeout_ms // 4 and context.throttle(("forward", self.session), timeout_ms // 2):
            messages = tuple(inbox.held[it] for it in inbox.make_ballot()[:_MAX_FORWARDED])
            context.send(committee.members, wire.ItResBatch(self.session, messages))
            context.send(
                committee.members,
                wire.Events(self.session, tuple(it.event for it in events[:_MAX_FORWARDED])),
            )
        is_overdue = waited_ms > timeout_ms * min(view + 1, 4)
        if (is_overdue or agreement.is_leader_lying) and not agreement.has_asked_for_change:
            agreement.ask_for_view(view + 1)

    def _measure_wait(self, agreement: SlotAgreement, event_times: list[int]) -> int:
        """How long the leader has left something waiting, in milliseconds.

        Of the messages, only the one at the head of the queue is timed: a moving backlog is nobody's fault.
        """
        now_ms, times = self.context.now_ms, list(event_times)
        if self._is_waiting_for_auditors:
            self._head = (b"", 0)
        elif head := next(iter(self.inbox.ready), None):
            self._head = self._head if self._head[0] == head else (head, now_ms)
            times.append(self._head[1])
        if agreement.is_under_way or self.history.is_run_settled():
            self._busy_ms = self._busy_ms or now_ms
            times.append(self._busy_ms)
        return now_ms - max(min(times, default=now_ms), agreement.view_ms if agreement.view else 0)
