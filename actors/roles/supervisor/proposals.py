"""What goes into a slot: the leader's way to compose it, and the others' way to check it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, islice

from actors.core import wire
from chain.crypto.signed import Signed
from chain.crypto.threshold import compute_threshold
from chain.errors import Reason, require
from chain.task.history.events import SlotVote
from chain.task.history.history import History
from chain.task.history.messages import ItRes
from chain.task.history.recording import SlotDraft, draft_slot
from chain.task.history.schulze import rank_by_schulze, sort_causally
from chain.task.spec.assignment import Committee

Ballots = Sequence[Signed[wire.Ballot]]


def choose_ballots(own: Signed[wire.Ballot], others: Ballots, threshold: int) -> Ballots:
    """Choose the ballots that order a slot, from the leader's own and the others'.

    Only what is on every chosen ballot is recorded, so one empty ballot could stop the task. All are used,
    unless that would hold back over half of what the best quorum of them has in common.
    """

    def count_common(ballots: Ballots) -> int:
        return len(set(own.body.order).intersection(*(ballot.body.order for ballot in ballots)))

    fullest = max(islice(combinations(others, threshold - 1), 64), key=count_common)
    chosen = others if 2 * count_common(others) >= count_common(fullest) else fullest
    return sorted([own, *chosen], key=lambda ballot: ballot.signer)


def order_messages(ballots: Ballots, messages: Mapping[bytes, ItRes]) -> list[ItRes]:
    ranked = rank_by_schulze([ballot.body.order for ballot in ballots])
    require(all(message_id in messages for message_id in ranked), Reason.BAD_SLOT, "a message was left out")
    return [messages[message_id] for message_id in sort_causally([messages[it].signed for it in ranked])]


def check_proposal(history: History, committees: Sequence[Committee], proposal: wire.Proposal) -> SlotDraft:
    """Check a leader's proposal by the history's rules, and return its draft.

    Unless it repeats a locked slot, its messages must be just those that a quorum's ballots give, in their
    order. So a leader can neither drop nor reorder a message that all those ballots list.
    """
    committee, body = committees[history.committee], proposal.body
    draft = draft_slot(history, committees, body)
    if proposal.lock_votes:
        check_lock(history, committee, proposal.lock_votes, draft)
    elif body.messages:
        signers = [ballot.signer for ballot in proposal.ballots]
        require(
            signers == sorted(signers), Reason.BAD_SLOT, "the lowest ID's ballot breaks ties, so it is first"
        )
        _check_quorum(history, committee, proposal.ballots)
        by_id = {message.signed.id: message for message in body.messages}
        require(
            order_messages(proposal.ballots, by_id) == list(body.messages), Reason.BAD_SLOT, "wrong order"
        )
    else:
        require(
            is_worth_sealing(history, draft) or history.task_state.inquiries, Reason.BAD_SLOT, "it is empty"
        )
    return draft


def is_worth_sealing(history: History, draft: SlotDraft) -> bool:
    return bool(draft.body.messages or draft.body.events) or draft.history.task_state != history.task_state


def check_lock(
    history: History, committee: Committee, votes: Sequence[Signed[SlotVote]], draft: SlotDraft
) -> None:
    """Require two thirds of the committee's votes to prepare this very draft, all from one view."""
    expected = SlotVote(
        history.assignment.session, history.next_number, votes[0].body.view, "prepare", draft.header.hash
    )
    require(all(vote.body == expected for vote in votes), Reason.BAD_SLOT, "the votes are for something else")
    _check_quorum(history, committee, votes)


def _check_quorum(
    history: History, committee: Committee, papers: Iterable[Signed[wire.Ballot] | Signed[SlotVote]]
) -> None:
    signers: set[bytes] = set()
    for paper in papers:
        require(paper.signer in committee.members and paper.signer not in signers, Reason.NOT_A_MEMBER)
        require(
            (paper.body.session, paper.body.slot) == (history.assignment.session, history.next_number),
            Reason.BAD_SLOT,
        )
        paper.check(history.network)
        signers.add(paper.signer)
    require(len(signers) >= compute_threshold(len(committee.members)), Reason.TOO_FEW_VOTES)
