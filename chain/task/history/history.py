"""The rules by which messages and events enter a task's history. Supervisors and `pouw audit` run them."""

from collections import ChainMap, Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Self

from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason, require
from chain.params import Params
from chain.task.history.ballot_counts import count_ballots
from chain.task.history.events import BallotStub, Finding
from chain.task.history.messages import MAX_APPLIED, ItRes, SignedIteration, follows, resolve_span
from chain.task.history.pace import PaceWatch
from chain.task.history.rollback import roll_back
from chain.task.history.slots import Seal, SlotBody, SlotEntry, SlotHeader, SlotSummary, compute_entries_root
from chain.task.history.spot_checks import pick_audits
from chain.task.history.stopping import finish_epoch, finish_run
from chain.task.history.task_state import MinerRecord, Offence, Roster, TaskState, make_initial_task_state
from chain.task.history.unchecked_work import (
    Acquittal,
    SpotCheck,
    has_checked_enough,
    is_waiting_for_auditors,
    list_passes,
    list_spot_checks,
    list_unanswered,
    note_unchecked,
)
from chain.task.spec.assignment import Assignment
from chain.task.spec.data import DataManifest
from chain.task.spec.schedule import BatchSchedule

# A miner's loss is smoothed over about this many iterations.
LOSS_WINDOW = 32
# These put a false update into the peers' models, so the run is rolled back.
_FALSE_WORK: tuple[Offence, ...] = ("false_iteration", "equivocation", "broken_rule")


@dataclass(frozen=True)
class MinerTrack:
    """What the history remembers of one miner's run, in order to check its next message."""

    # Its last entry.
    head: SignedIteration | None = None
    # For each peer's index: how many of that peer's messages it has applied, and the ID of the last.
    applied: Mapping[int, tuple[int, bytes]] = field(default_factory=dict)
    # Its smoothed training loss after the first LOSS_WINDOW iterations, and at `head`.
    first_loss: float | None = None
    recent_loss: float = 0.0

    @property
    def count(self) -> int:
        return self.head.body.number + 1 if self.head else 0


class History:
    """The state machine of a task's history: the task state, and all that is needed to judge the next slot.

    It stands at the last sealed slot. The next is filled in a `fork`, which is kept only if it gets sealed.
    """

    def __init__(
        self,
        network: bytes,
        params: Params,
        assignment: Assignment,
        manifest: DataManifest,
        start: Seal | None,
    ) -> None:
        """`start` is the seal of the slot that opened a run, or None for the first run.

        A run needs nothing from the runs before it, so a reader may begin at any of them.
        """
        self.network, self.params, self.assignment, self.manifest = network, params, assignment, manifest
        self.last = start
        self.task_state = start.task_state if start else make_initial_task_state(assignment)
        # Of the slot being filled: its entries, and the stubs of its ballots by supervisor.
        self.entries: list[SlotEntry] = []
        self.stubs: dict[bytes, BallotStub] = {}
        # The findings by which it closes inquiries in the miners' favour.
        self.acquittals: list[Acquittal] = []
        self.last_entries: tuple[SlotEntry, ...] = ()
        self._parameter_count = assignment.definition.config.parameter_count
        self._start_run()

    def _start_run(self) -> None:
        self.schedule = BatchSchedule(self.assignment, self.task_state.run)
        self.tracks: dict[int, MinerTrack] = {}
        # Every recorded message of this run, by ID.
        self.known: ChainMap[bytes, SignedIteration] = ChainMap()
        # The spot checks that have no report yet: each message's ID, and its auditor.
        self.awaited_audits: dict[bytes, bytes] = {}
        # Those that hold back pay. A failed one stays here, and so does a convict's.
        self.unanswered: tuple[SpotCheck, ...] = ()
        # By an inquiry's tip and an auditor.
        self.findings: dict[tuple[bytes, bytes], Signed[Finding]] = {}
        # The inquiries asked for so far: by supervisor, by miner, and by the kind of cause.
        self.suspicions: Counter[tuple[bytes, int, str]] = Counter()
        self._pace = PaceWatch()
        # The miners' validation scores for each unfinished epoch.
        self._reports: dict[int, tuple[float, ...]] = {}

    @property
    def next_number(self) -> int:
        return self.last.header.number + 1 if self.last else 0

    @property
    def committee(self) -> int:
        """The committee that seals the slot being filled."""
        return self.last.task_state.committee if self.last else 0

    def fork(self) -> Self:
        """A copy in which to try out the next slot, which leaves this history as it is."""
        fork = copy(self)
        fork.entries, fork.stubs, fork.known = [], {}, self.known.new_child()
        fork.tracks, fork.awaited_audits = dict(self.tracks), dict(self.awaited_audits)
        fork.findings, fork._reports = dict(self.findings), dict(self._reports)
        fork.suspicions, fork.acquittals = self.suspicions.copy(), []
        return fork

    def find_track(self, member: int) -> MinerTrack:
        return self.tracks.get(member) or MinerTrack()

    def check_message(self, message: ItRes) -> None:
        message.check(self.network, self.assignment.session, self._parameter_count)

    def add_message(self, message: SignedIteration) -> None:
        """Record a message that has passed `check_message`.

        It raises UNKNOWN_MESSAGE if the message names others that must be recorded first. A second message
        for the same iteration removes its miner for equivocation, since peers could have been shown different
        updates.
        """
        index = self._check_place(message)
        track = self.find_track(index)
        if self.task_state.members[index].kept is not None:
            pass  # Its author was removed. It is kept only so that whoever applied it can be replayed.
        elif message.body.number < track.count:
            self.remove_member(index, "equivocation", kept=message.body.number)
        else:
            self._enter(index, track, message)
        self.known[message.id] = message

    def _check_place(self, message: SignedIteration) -> int:
        require(not self.task_state.ending, Reason.HISTORY_CLOSED)
        require(message.body.run == self.task_state.run, Reason.WRONG_RUN)
        require(message.id not in self.known, Reason.DUPLICATE)
        require(message.signer in self.task_state.indices, Reason.NOT_A_MEMBER)
        previous = self.known.get(message.body.previous)
        require(previous or message.body.previous == ZERO_HASH, Reason.UNKNOWN_MESSAGE)
        require(follows(message, previous), Reason.BROKEN_SEQUENCE)
        return self.task_state.indices[message.signer]

    def _enter(self, index: int, track: MinerTrack, message: SignedIteration) -> None:
        """Make a message an entry, or remove its miner if it breaks a rule: its signature is the proof."""
        body = message.body
        try:
            require(not (track.head and track.head.body.divergence), Reason.BROKEN_SEQUENCE)
            batch = self.task_state.check_turn(self.schedule, message, track.head)
            require(body.batch_hash == self.manifest.batch_hashes[batch], Reason.WRONG_BATCH)
            applied = self._apply_spans(index, track, message)
        except Invalid as error:
            if error.reason is Reason.UNKNOWN_MESSAGE:
                raise
            self.remove_member(index, "broken_rule", kept=track.count)
            return
        recent_loss = track.recent_loss + (body.loss - track.recent_loss) / min(body.number + 1, LOSS_WINDOW)
        first_loss = recent_loss if body.number + 1 == LOSS_WINDOW else track.first_loss
        self.tracks[index] = MinerTrack(message, applied, first_loss, recent_loss)
        self.entries.append(SlotEntry.of(message))
        epoch = body.step // self.schedule.epoch_steps
        if body.validation is not None and epoch >= self.task_state.epochs_done:
            self._reports[epoch] = (*self._reports.get(epoch, ()), body.validation)

    def _apply_spans(
        self, index: int, track: MinerTrack, message: SignedIteration
    ) -> dict[int, tuple[int, bytes]]:
        """Check the peer messages that an iteration applied, and return how far it has got with each peer.

        Each span must go on exactly where the last one stopped, so no message is skipped or applied twice
        (the paper's "Gradient poisoning attack"). Only what a removed miner does not keep may be undone.
        """
        spans, applied = message.body.applied, dict(track.applied)
        is_bounded = track.head is None or sum(span.stop - span.start for span in spans) <= MAX_APPLIED
        require(is_bounded, Reason.BAD_SPAN)
        for span in spans:
            require(span.member != index and span.member < len(self.task_state.members), Reason.BAD_SPAN)
            author = self.task_state.members[span.member]
            first = resolve_span(span, author.node, self.known.get)[0]
            before, after = (span.start, first.body.previous), (span.stop, span.tip)
            if span.is_undone:
                require(author.kept is not None and span.start >= author.kept, Reason.BAD_SPAN)
                before, after = after, before
            require(applied.get(span.member, (0, ZERO_HASH)) == before, Reason.BAD_SPAN)
            applied[span.member] = after
        return applied

    def replace_member(self, index: int, member: MinerRecord) -> None:
        members = self.task_state.members
        self.task_state = replace(self.task_state, members=(*members[:index], member, *members[index + 1 :]))

    def leave_roster(self, index: int) -> None:
        members = self.task_state.rosters[-1].members
        if index in members:
            roster = Roster(tuple(other for other in members if other != index))
            self.task_state = replace(self.task_state, rosters=(*self.task_state.rosters, roster))

    def remove_member(self, index: int, offence: Offence, kept: int) -> None:
        """Remove a miner for an offence. Only its first `kept` messages of this run stay in the tally."""
        member = self.task_state.members[index]
        kept = kept if member.kept is None else min(kept, member.kept)
        self.replace_member(index, replace(member, offence=offence, kept=kept))
        self.leave_roster(index)
        if offence in _FALSE_WORK:
            self.task_state = self.task_state.with_work(is_void=True)

    def close_slot(self, body: SlotBody) -> SlotHeader:
        """Count the entries, move on through epochs and runs, and return the slot's header.

        `body` is what was added to this fork.
        """
        counts, members = Counter(entry.miner for entry in self.entries), []
        for index, member in enumerate(self.task_state.members):
            track, recorded = self.find_track(index), member.recorded + counts[member.node]
            members.append(
                replace(member, recorded=recorded, first_loss=track.first_loss, recent_loss=track.recent_loss)
            )
        self.task_state = replace(self.task_state, members=tuple(members))
        if self.task_state.work_log and self.entries:
            entries = tuple(self.find_track(index).count for index in range(len(members)))
            self.task_state = count_ballots(self.task_state.with_work(entries=entries), self.stubs)
            self._watch_pace()
        self._advance()
        self._log_unchecked(body)
        return SlotHeader(
            session=self.assignment.session,
            number=self.next_number,
            previous=self.last.header.hash if self.last else ZERO_HASH,
            committee=self.committee,
            manifest_hash=self.manifest.hash,
            body_hash=body.compute_hash(),
            entries_root=compute_entries_root(self.entries),
            entry_count=len(self.entries),
            task_state_hash=self.task_state.hash,
        )

    def _log_unchecked(self, body: SlotBody) -> None:
        if self.task_state.work_log:
            before = self.last.task_state if self.last else make_initial_task_state(self.assignment)
            self.unanswered = list_unanswered(
                self.unanswered, before, list_passes(body.events), self.acquittals
            )
            self.task_state = note_unchecked(before, self.task_state, self.unanswered)
        is_short = self.task_state.earns_whole_fee and not has_checked_enough(
            self.params, self.assignment, self.task_state
        )
        if is_short:
            self.task_state = self.task_state.with_work(halt="unchecked")

    def _watch_pace(self) -> None:
        steps = {index: self.find_next_step(index) for index in self.task_state.rosters[-1].miners}
        entered = [self.known[entry.message] for entry in self.entries]
        self._pace, verdict = self._pace.add_slot(self.params, self.schedule, self.task_state, entered, steps)
        if isinstance(verdict, Roster):
            self.task_state = replace(self.task_state, rosters=(*self.task_state.rosters, verdict))
        elif verdict is not None:
            self.remove_member(verdict, "absence", kept=self.find_track(verdict).count)

    def seal_slot(self, summary: SlotSummary) -> None:
        """Make the closed slot the last sealed one, and await the spot checks that its beacon picks."""
        self.last, self.entries, self.stubs = summary.seal, [], {}
        self.last_entries = summary.entries
        if self.task_state.run_first_slot == self.next_number:
            self._start_run()
            return
        self.known.maps[-1].update(self.known.maps[0])
        self.known = ChainMap(self.known.maps[-1])
        picks = pick_audits(self.params, self.assignment, self.schedule, summary)
        self.awaited_audits.update((entry.message, auditor) for entry, auditor in picks.items())
        self.unanswered += list_spot_checks(picks, summary) if self.task_state.work_log else ()
        self._forget_settled_audits()

    def _forget_settled_audits(self) -> None:
        """Drop the spot checks of iterations that are out of the tally, or that an inquiry covers."""
        # Where pay waits for the reports, they are still wanted while an inquiry goes on.
        inquiries = () if self.task_state.work_log else self.task_state.inquiries
        covered = {inquiry.member: inquiry.count for inquiry in inquiries}
        for message_id in list(self.awaited_audits):
            message = self.known[message_id]
            index, number = self.task_state.indices[message.signer], message.body.number
            member = self.task_state.members[index]
            is_out = member.kept is not None and number >= member.kept
            if is_out or number < max(member.proven, covered.get(index, 0)):
                del self.awaited_audits[message_id]

    def find_next_step(self, index: int) -> int:
        node, head = self.task_state.members[index].node, self.find_track(index).head
        return self.task_state.find_next_step(self.schedule, self.task_state.roster, node, head)

    def list_divergences(self) -> list[SignedIteration]:
        heads = (self.find_track(index).head for index in self.task_state.rosters[-1].miners)
        return [head for head in heads if head and head.body.divergence]

    def _advance(self) -> None:
        steps = [self.find_next_step(index) for index in self.task_state.rosters[-1].miners]
        # The standing task goes at the pace of its fastest miner: nobody can be dropped from it.
        reached = (max if self.assignment.is_standing else min)(steps, default=0) // self.schedule.epoch_steps
        while self.task_state.epochs_done < min(reached, self.task_state.horizon):
            reports = self._reports.pop(self.task_state.epochs_done, ())
            self.task_state = finish_epoch(
                self.assignment.definition, self.task_state, self.schedule, reports
            )
        log = self.task_state.work_log
        is_spent = log and steps and log.step_limit <= min(steps)
        if log and is_spent and not log.halt and self.task_state.epochs_done < self.task_state.horizon:
            self.task_state = self.task_state.with_work(halt="fee_used_up")
        if self.is_run_settled():
            self.task_state = self._end_run(min(steps, default=0))

    def _end_run(self, next_step: int) -> TaskState:
        """A rollback comes before all else, since a false update may be what made training diverge."""
        task_state, next_slot = self.task_state, self.next_number + 1
        if task_state.work_log and task_state.work_log.is_void:
            return roll_back(task_state, self.schedule, self.known.values(), next_step, next_slot)
        if self.list_divergences() and not self.assignment.is_standing:
            return replace(task_state, ending="diverged")
        return finish_run(self.assignment, task_state, self.schedule, next_slot)

    def is_run_over(self) -> bool:
        """Whether the run has no training left to do. It may still be waiting for its auditors."""
        is_deserted = self.assignment.is_standing and not self.task_state.rosters[-1].members
        return (
            self.task_state.epochs_done == self.task_state.horizon
            or self.task_state.is_halted
            or bool(self.list_divergences())
            or is_deserted
        )

    def is_run_settled(self) -> bool:
        """Whether the run is over and nothing in it is still in doubt, so that this slot may end it.

        The slot must have no entries. A slot's spot checks are only known once it is sealed, so the last
        iterations would otherwise escape them.
        """
        if self.task_state.ending or self.entries or not self.is_run_over():
            return False
        log, sealed = self.task_state.work_log, self.last.task_state.work_log if self.last else None
        if log and sealed and (log.is_void, log.halt) != (sealed.is_void, sealed.halt):
            return False  # Supervisors check every miner's last weights only once they know it is the last.
        if log and self.last and self.last.task_state.inquiries:
            return False  # Supervisors who have doubts refuse an ending until the verdict is sealed.
        if not self.task_state.rosters[-1].members and not self.assignment.is_standing:
            return False  # Nobody is left whose model could be delivered.
        in_doubt = self.awaited_audits or self.task_state.inquiries or self.list_unproven_divergences()
        return not in_doubt and not self.list_unreplayed()

    def is_waiting_for_auditors(self) -> bool:
        """Whether the notaries would refuse a next slot that has entries."""
        return is_waiting_for_auditors(
            self.params, self.assignment, self.task_state, self.unanswered, self.next_number
        )

    def count_in_tally(self, index: int) -> int:
        kept = self.task_state.members[index].kept
        return self.find_track(index).count if kept is None else kept

    def list_unreplayed(self) -> list[int]:
        """With full assurance, the members who have iterations that no auditor has replayed yet."""
        log = self.task_state.work_log
        if log is None or self.assignment.definition.assurance != "full":
            return []
        return [
            index
            for index in range(len(self.task_state.members))
            if self.task_state.count_replayed(index) < self.count_in_tally(index)
        ]

    def list_unproven_divergences(self) -> list[SignedIteration]:
        """The claims that training diverged which auditors have yet to replay.

        Such a claim ends the task, so without a replay any miner could end it with a lie.
        """
        task_state, claims = self.task_state, self.list_divergences() if self.assignment.auditors else []
        return [
            head
            for head in claims
            if task_state.members[task_state.indices[head.signer]].proven <= head.body.number
        ]
