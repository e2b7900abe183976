"""Agreeing on one slot: prepare, lock, commit, and only then the signature shares that make the beacon.

A supervisor who is locked on a slot prepares no other, unless shown that a later view locked that one. So
once two thirds have committed, no view can choose differently, and nobody sees a beacon that is still
open to change.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Literal

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.role import SESSION_PREFIX
from actors.roles.supervisor.proposals import Ballots, check_lock, check_proposal
from actors.roles.supervisor.sealing import Sealer
from chain.codec import Record
from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.storage import Table
from chain.task.history.events import DoubleVote, SlotVote
from chain.task.history.history import History
from chain.task.history.recording import SlotDraft, draft_slot
from chain.task.history.resolutions import list_leaders
from chain.task.spec.assignment import Committee

logger = logging.getLogger(__name__)

VoteStep = Literal["prepare", "commit"]
_VIEWS_AHEAD = 8


class VoteState(Record, frozen=True):
    """A supervisor's own votes and lock on the open slot.

    They are stored so that after a restart it cannot vote differently, which would cost it its stake.
    """

    slot: int
    view: int
    votes: tuple[Signed[SlotVote], ...]
    lock: wire.PreparedCertificate | None


class SlotAgreement:
    """One supervisor's side of the Byzantine agreement on one slot, in the style of PBFT.

    A *view* is one leader's attempt. The leader proposes, and members vote to prepare. One who sees two
    thirds prepare *locks* on the proposal and votes to commit. One who sees two thirds commit sends its
    signature share. If the leader fails, two thirds move to the next view (the paper's "Byzantine leader").
    """

    def __init__(
        self,
        context: Context,
        history: History,
        committees: Sequence[Committee],
        sealer: Sealer,
        report: Callable[[DoubleVote], None],
        doubts: Collection[bytes] = (),
    ) -> None:
        """While `doubts` holds any messages, this supervisor agrees to no fresh slot that ends the run."""
        self.context, self.history, self.committees = context, history, committees
        self.sealer, self._report, self._doubts = sealer, report, doubts
        self.session, self.slot = history.assignment.session, history.next_number
        self.committee = committees[history.committee]
        self.threshold = compute_threshold(len(self.committee.members))
        self._leaders = list_leaders(history.task_state, self.committee)
        self.view, self.view_ms = 0, context.now_ms
        self.lock: wire.PreparedCertificate | None = None
        self.drafts: dict[bytes, SlotDraft] = {}
        self.votes: dict[tuple[int, VoteStep], dict[bytes, Signed[SlotVote]]] = defaultdict(dict)
        self.is_leader_lying = False
        self._proposals: dict[int, wire.Proposal] = {}
        self._own_proposal: wire.Proposal | None = None
        # The highest view that each member has asked for.
        self._wishes: dict[bytes, int] = {}
        self._vote_states = Table(SESSION_PREFIX + self.session + b"P", VoteState)
        self._recover()

    def _recover(self) -> None:
        vote_state = self._vote_states.get(self.context.store, b"")
        if vote_state is not None and vote_state.slot == self.slot:
            self.view = self._wishes[self.context.node] = vote_state.view
            for vote in vote_state.votes:
                self.votes[vote.body.view, vote.body.step][vote.signer] = vote
            if vote_state.lock:
                self._take_lock(vote_state.lock)

    def find_leader(self, view: int) -> bytes:
        return self._leaders[view % len(self._leaders)]

    @property
    def leader(self) -> bytes:
        return self.find_leader(self.view)

    @property
    def has_prepared(self) -> bool:
        return self.context.node in self.votes[self.view, "prepare"]

    @property
    def is_under_way(self) -> bool:
        """Whether voting on this slot has really begun, so that the leader is expected to finish it.

        One other member's vote is not enough, or that member could have honest leaders replaced at will.
        """
        voters = {voter for votes in self.votes.values() for voter in votes}
        is_witnessed = len(voters) > len(self.committee.members) - self.threshold
        return is_witnessed or self.context.node in voters or self.lock is not None

    def propose(self, draft: SlotDraft, ballots: Ballots = ()) -> None:
        lock_votes = self.lock.votes if self.lock else ()
        self._own_proposal = wire.Proposal(
            self.session, self.slot, self.view, draft.body, tuple(ballots), lock_votes
        )
        self.drafts[draft.header.hash] = draft
        self.context.send(self.committee.members, self._own_proposal)
        self._vote("prepare", draft.header.hash)

    def receive(self, sender: bytes, message: wire.AboutSlot) -> None:
        require(sender in self.committee.members, Reason.NOT_A_MEMBER)
        match message:
            case wire.Proposal(view=view) if (
                sender == self.find_leader(view) and view <= self.view + _VIEWS_AHEAD
            ):
                self._proposals.setdefault(view, message)
            case wire.Votes(votes=votes):
                for vote in votes:
                    self._take_vote(vote)
            case wire.SignatureShare():
                self.sealer.own.add(sender, message)
            case wire.ReplaceLeader(view=view, lock=lock):
                self._wishes[sender] = max(view, self._wishes.get(sender, 0))
                if lock is not None and self._is_newer(lock.votes):
                    self._take_lock(lock)

    def _take_vote(self, vote: Signed[SlotVote]) -> None:
        body = vote.body
        require((body.session, body.slot) == (self.session, self.slot), Reason.BAD_SLOT)
        if vote.signer in self.committee.members and body.view <= self.view + _VIEWS_AHEAD:
            vote.check(self.context.network)
            first = self.votes[body.view, body.step].setdefault(vote.signer, vote)
            if first.body.hash != body.hash:
                self._report(DoubleVote(self.session, first, vote))
                self.is_leader_lying |= vote.signer == self.leader

    def _is_newer(self, votes: Sequence[Signed[SlotVote]]) -> bool:
        return self.lock is None or votes[0].body.view > self.lock.votes[0].body.view

    def _take_lock(self, lock: wire.PreparedCertificate) -> None:
        draft = self.drafts.get(lock.votes[0].body.hash) or draft_slot(
            self.history, self.committees, lock.body
        )
        check_lock(self.history, self.committee, lock.votes, draft)
        self.drafts[draft.header.hash], self.lock = draft, wire.PreparedCertificate(lock.votes, draft.body)

    def act(self) -> tuple[SlotDraft, bytes] | None:
        """Cast whatever votes are due, and return the slot and its beacon once they are settled."""
        self._change_view()
        if not self.has_prepared:
            if self.leader == self.context.node and self.lock:
                self.propose(self.drafts[self.lock.votes[0].body.hash])
            elif proposal := self._proposals.pop(self.view, None):
                self._consider(proposal)
        prepared = self._find_quorum(self.view, "prepare")
        draft = self.drafts.get(prepared[0].body.hash) if prepared else None
        if draft and self.context.node not in self.votes[self.view, "commit"]:
            if self._is_newer(prepared):
                self.lock = wire.PreparedCertificate(prepared, draft.body)
            self._vote("commit", draft.header.hash)
        self._repeat()
        return self._sign()

    def _consider(self, proposal: wire.Proposal) -> None:
        try:
            draft = check_proposal(self.history, self.committees, proposal)
        except Invalid as error:
            logger.warning("the leader proposed a false slot %d: %s", self.slot, error)
            self.is_leader_lying = True
            return
        self.drafts[draft.header.hash] = draft
        after = draft.history.task_state
        if (
            self._doubts
            and not proposal.lock_votes
            and (after.ending or after.run != self.history.task_state.run)
        ):
            self.is_leader_lying = True
            return
        if proposal.lock_votes and self._is_newer(proposal.lock_votes):
            self.lock = wire.PreparedCertificate(proposal.lock_votes, draft.body)
        if self.lock is None or self.lock.votes[0].body.hash == draft.header.hash:
            self._vote("prepare", draft.header.hash)

    def _find_quorum(self, view: int, step: VoteStep) -> tuple[Signed[SlotVote], ...]:
        by_hash: dict[bytes, list[Signed[SlotVote]]] = defaultdict(list)
        for vote in self.votes[view, step].values():
            by_hash[vote.body.hash].append(vote)
        return next((tuple(votes) for votes in by_hash.values() if len(votes) >= self.threshold), ())

    def _list_own_votes(self) -> tuple[Signed[SlotVote], ...]:
        node = self.context.node
        return tuple(votes[node] for _, votes in sorted(self.votes.items()) if node in votes)[-8:]

    def _vote(self, step: VoteStep, slot_hash: bytes) -> None:
        context = self.context
        vote = context.sign(SlotVote(self.session, self.slot, self.view, step, slot_hash))
        self.votes[self.view, step][context.node] = vote
        self._vote_states.put(
            context.store, b"", VoteState(self.slot, self.view, self._list_own_votes(), self.lock)
        )
        # The leader's vote goes along, so that a leader who sends members different proposals is found out.
        leaders = self.votes[self.view, "prepare"].get(self.leader) if step == "prepare" else None
        votes = (vote,) if leaders is None or leaders is vote else (leaders, vote)
        context.send(self.committee.members, wire.Votes(self.session, self.slot, votes))

    def _sign(self) -> tuple[SlotDraft, bytes] | None:
        """Once two thirds have committed, send this member's signature share, and combine the shares."""
        quorums = (self._find_quorum(view, step) for view, step in list(self.votes) if step == "commit")
        commits = next(filter(None, quorums), None)
        if commits is None:
            return None
        self.sealer.sign(commits[0].body.hash)
        draft = self.drafts.get(commits[0].body.hash)
        if draft is None:
            return None
        self.sealer.ask_notaries(draft, commits, is_leader=self.leader == self.context.node)
        beacon = self.sealer.make_beacon(draft, self.committees)
        return (draft, beacon) if beacon else None

    @property
    def has_asked_for_change(self) -> bool:
        return self._wishes.get(self.context.node, 0) > self.view

    def ask_for_view(self, view: int) -> None:
        self._wishes[self.context.node] = view
        self.context.send(
            self.committee.members, wire.ReplaceLeader(self.session, self.slot, view, self.lock)
        )

    def _change_view(self) -> None:
        """Join a call for a later view that enough members make, and move to it once two thirds do."""
        wishes = sorted(self._wishes.values(), reverse=True)
        # This many cannot all be lying, and without one of them no quorum is left in the old view.
        blocking = len(self.committee.members) - self.threshold + 1
        if len(wishes) >= blocking and wishes[blocking - 1] > self._wishes.get(self.context.node, 0):
            self.ask_for_view(wishes[blocking - 1])
            wishes = sorted(self._wishes.values(), reverse=True)
        if len(wishes) >= self.threshold and wishes[self.threshold - 1] > self.view:
            self.view, self.view_ms = wishes[self.threshold - 1], self.context.now_ms
            self.is_leader_lying = False
            logger.info("slot %d moves to view %d", self.slot, self.view)

    def _repeat(self) -> None:
        """Send this member's latest proposal, votes and share again at intervals, in case they were lost."""
        context, members = self.context, self.committee.members
        if not self.is_under_way and not self._wishes:
            return
        if context.throttle(("repeat", self.session, self.slot), context.params.leader_timeout_ms // 5) < 2:
            return
        if wish := self._wishes.get(context.node):
            self.ask_for_view(wish)
        if self._own_proposal and self._own_proposal.view == self.view:
            context.send(
                [node for node in members if node not in self.votes[self.view, "prepare"]], self._own_proposal
            )
        context.send(members, wire.Votes(self.session, self.slot, self._list_own_votes()))
        if share := self.sealer.own.find(context.node):
            context.send(members, share)
