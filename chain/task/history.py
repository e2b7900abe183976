"""The rules by which messages and events enter a task's history. Supervisors and `pouw audit` run them."""

from collections import ChainMap, Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Self

from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.errors import Invalid, Reason, require
from chain.params import Params
from chain.task.assignment import Assignment
from chain.task.audits import pick_audits
from chain.task.data import Manifest
from chain.task.messages import MAX_APPLIED, Announcement, ItRes, follows, resolve_span
from chain.task.roll import Member, Offence, Roster, make_first_roll
from chain.task.schedule import Schedule
from chain.task.slots import Entry, Seal, SlotBody, SlotHeader, SlotSummary, compute_entries_root
from chain.task.stopping import finish_epoch, finish_run

LOSS_WINDOW = 32


@dataclass(frozen=True)
class Track:
    """One miner's run so far: its last entry, and for each peer the count and tip of what it has applied."""

    head: Announcement | None = None
    applied: Mapping[int, tuple[int, bytes]] = field(default_factory=dict)
    first_loss: float | None = None
    recent_loss: float = 0.0

    @property
    def count(self) -> int:
        return self.head.body.number + 1 if self.head else 0


class History:
    """A history up to its last sealed slot. The next is filled in a `fork`, which is kept if sealed."""

    def __init__(
        self, network: bytes, params: Params, assignment: Assignment, manifest: Manifest, start: Seal | None
    ) -> None:
        """`start` is the slot that opened the run to begin with. Runs need nothing from those before them."""
        self.network, self.params, self.assignment, self.manifest = network, params, assignment, manifest
        self.last = start
        self.roll = start.roll if start else make_first_roll(assignment)
        self.entries: list[Entry] = []
        self._parameter_count = assignment.definition.recipe.parameter_count
        self._start_run()

    def _start_run(self) -> None:
        self.schedule = Schedule(self.assignment, self.roll.run)
        self.tracks: dict[int, Track] = {}
        self.known: ChainMap[bytes, Announcement] = ChainMap()
        self.awaited_audits: dict[bytes, bytes] = {}
        self.findings: dict[tuple[bytes, bytes], int | None] = {}
        self.suspicions: Counter[tuple[bytes, int, bool]] = Counter()
        self._reports: dict[int, tuple[float, ...]] = {}

    @property
    def next_number(self) -> int:
        return self.last.header.number + 1 if self.last else 0

    @property
    def committee(self) -> int:
        """The committee that seals the slot being filled."""
        return self.last.roll.committee if self.last else 0

    def fork(self) -> Self:
        fork = copy(self)
        fork.entries, fork.known = [], self.known.new_child()
        fork.tracks, fork.awaited_audits = dict(self.tracks), dict(self.awaited_audits)
        fork.findings, fork._reports = dict(self.findings), dict(self._reports)
        fork.suspicions = self.suspicions.copy()
        return fork

    def find_track(self, member: int) -> Track:
        return self.tracks.get(member) or Track()

    def check_message(self, message: ItRes) -> None:
        message.check(self.network, self.assignment.session, self._parameter_count)

    def add_message(self, message: Announcement) -> None:
        """Record a checked message. UNKNOWN_MESSAGE means: not before the messages that it names."""
        index = self._check_place(message)
        track = self.find_track(index)
        if self.roll.members[index].kept is not None:
            pass  # A stray. It is only kept so that whoever applied it can be replayed.
        elif message.body.number < track.count:
            self.remove_member(index, "equivocation", kept=message.body.number)
        else:
            self._enter(index, track, message)
        self.known[message.id] = message

    def _check_place(self, message: Announcement) -> int:
        require(not self.roll.ending, Reason.HISTORY_CLOSED)
        require(message.body.run == self.roll.run, Reason.WRONG_RUN)
        require(message.id not in self.known, Reason.DUPLICATE)
        require(message.signer in self.roll.indices, Reason.NOT_A_MEMBER)
        previous = self.known.get(message.body.previous)
        require(previous or message.body.previous == ZERO_HASH, Reason.UNKNOWN_MESSAGE)
        require(follows(message, previous), Reason.BROKEN_SEQUENCE)
        return self.roll.indices[message.signer]

    def _enter(self, index: int, track: Track, message: Announcement) -> None:
        body = message.body
        try:
            require(not (track.head and track.head.body.divergence), Reason.BROKEN_SEQUENCE)
            batch = self.roll.check_turn(self.schedule, message, track.head)
            require(body.batch_hash == self.manifest.batch_hashes[batch], Reason.WRONG_BATCH)
            applied = self._apply_spans(index, track, message)
        except Invalid as error:
            if error.reason is Reason.UNKNOWN_MESSAGE:
                raise
            self.remove_member(index, "broken_rule", kept=track.count)
            return
        recent_loss = track.recent_loss + (body.loss - track.recent_loss) / min(body.number + 1, LOSS_WINDOW)
        first_loss = recent_loss if body.number + 1 == LOSS_WINDOW else track.first_loss
        self.tracks[index] = Track(message, applied, first_loss, recent_loss)
        self.entries.append(Entry.of(message))
        epoch = body.step // self.schedule.epoch_steps
        if body.validation is not None and epoch >= self.roll.epochs_done:
            self._reports[epoch] = (*self._reports.get(epoch, ()), body.validation)

    def _apply_spans(self, index: int, track: Track, message: Announcement) -> dict[int, tuple[int, bytes]]:
        spans, applied = message.body.applied, dict(track.applied)
        is_bounded = track.head is None or sum(span.stop - span.start for span in spans) <= MAX_APPLIED
        require(is_bounded, Reason.BAD_SPAN)
        for span in spans:
            require(span.member != index and span.member < len(self.roll.members), Reason.BAD_SPAN)
            author = self.roll.members[span.member]
            first = resolve_span(span, author.node, self.known.get)[0]
            before, after = (span.start, first.body.previous), (span.stop, span.tip)
            if span.is_undone:
                require(author.kept is not None and span.start >= author.kept, Reason.BAD_SPAN)
                before, after = after, before
            require(applied.get(span.member, (0, ZERO_HASH)) == before, Reason.BAD_SPAN)
            applied[span.member] = after
        return applied

    def replace_member(self, index: int, member: Member) -> None:
        members = self.roll.members
        self.roll = replace(self.roll, members=(*members[:index], member, *members[index + 1 :]))

    def leave_roster(self, index: int) -> None:
        members = self.roll.rosters[-1].members
        if index in members:
            roster = Roster(tuple(other for other in members if other != index))
            self.roll = replace(self.roll, rosters=(*self.roll.rosters, roster))

    def remove_member(self, index: int, offence: Offence, kept: int) -> None:
        member = self.roll.members[index]
        kept = kept if member.kept is None else min(kept, member.kept)
        self.replace_member(index, replace(member, offence=offence, kept=kept))
        self.leave_roster(index)

    def close_slot(self, body: SlotBody) -> SlotHeader:
        """Count the entries and move on through epochs and runs. `body` is what was added to this fork."""
        counts, members = Counter(entry.miner for entry in self.entries), []
        for index, member in enumerate(self.roll.members):
            track, recorded = self.find_track(index), member.recorded + counts[member.node]
            members.append(
                replace(member, recorded=recorded, first_loss=track.first_loss, recent_loss=track.recent_loss)
            )
        self.roll = replace(self.roll, members=tuple(members))
        self._advance()
        return SlotHeader(
            session=self.assignment.session,
            number=self.next_number,
            previous=self.last.header.hash if self.last else ZERO_HASH,
            committee=self.committee,
            manifest_hash=self.manifest.hash,
            body_hash=body.compute_hash(),
            entries_root=compute_entries_root(self.entries),
            entry_count=len(self.entries),
            roll_hash=self.roll.hash,
        )

    def seal_slot(self, summary: SlotSummary) -> None:
        self.last, self.entries = summary.seal, []
        if self.roll.run_first_slot == self.next_number:
            self._start_run()
            return
        self.known.maps[-1].update(self.known.maps[0])
        self.known = ChainMap(self.known.maps[-1])
        for entry, auditor in pick_audits(self.params, self.assignment, self.schedule, summary).items():
            self.awaited_audits[entry.message] = auditor
        self._forget_settled_audits()

    def _forget_settled_audits(self) -> None:
        """An iteration needs no audit once it is out of the tally, or an inquiry covers it."""
        covered = {inquiry.member: inquiry.count for inquiry in self.roll.inquiries}
        for message_id in list(self.awaited_audits):
            message = self.known[message_id]
            index, number = self.roll.indices[message.signer], message.body.number
            member = self.roll.members[index]
            is_out = member.kept is not None and number >= member.kept
            if is_out or number < max(member.proven, covered.get(index, 0)):
                del self.awaited_audits[message_id]

    def find_next_step(self, index: int) -> int:
        node, head = self.roll.members[index].node, self.find_track(index).head
        return self.roll.find_next_step(self.schedule, self.roll.roster, node, head)

    def list_divergences(self) -> list[Announcement]:
        heads = (self.find_track(index).head for index in self.roll.rosters[-1].members)
        return [head for head in heads if head and head.body.divergence]

    def _advance(self) -> None:
        steps = [self.find_next_step(index) for index in self.roll.rosters[-1].members]
        # The standing task goes at the pace of its fastest miner: nobody can be dropped from it.
        reached = (max if self.assignment.is_standing else min)(steps, default=0) // self.schedule.epoch_steps
        while self.roll.epochs_done < min(reached, self.roll.horizon):
            reports = self._reports.pop(self.roll.epochs_done, ())
            self.roll = finish_epoch(self.assignment.definition, self.roll, self.schedule, reports)
        if self.is_run_settled():
            if self.list_divergences() and not self.assignment.is_standing:
                self.roll = replace(self.roll, ending="diverged")
            else:
                self.roll = finish_run(self.assignment, self.roll, self.schedule, self.next_number + 1)

    def is_run_over(self) -> bool:
        is_deserted = self.assignment.is_standing and not self.roll.rosters[-1].members
        return self.roll.epochs_done == self.roll.horizon or bool(self.list_divergences()) or is_deserted

    def is_run_settled(self) -> bool:
        """A run ends in a slot without entries, since a slot's audits are only known once it is sealed."""
        if self.roll.ending or self.entries or not self.is_run_over():
            return False
        if not self.roll.rosters[-1].members and not self.assignment.is_standing:
            return False  # Nobody is left whose model could be delivered.
        return not self.awaited_audits and not self.roll.inquiries and not self.list_unproven_divergences()

    def list_unproven_divergences(self) -> list[Announcement]:
        """A claim that training diverged ends the task, so the auditors replay it first."""
        roll, claims = self.roll, self.list_divergences() if self.assignment.auditors else []
        return [head for head in claims if roll.members[roll.indices[head.signer]].proven <= head.body.number]
