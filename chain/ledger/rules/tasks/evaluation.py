"""Rounds of evaluators, who commit to a conclusion and then reveal it, until one leads clearly.

Nobody may reveal while commitments are open, so an evaluator cannot copy another's conclusion instead of
testing the models (the paper's "Finalisation").
"""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tasks.closing import settle
from chain.ledger.rules.tasks.draws import count_holders
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import TICKETS
from chain.ledger.types.task_record import Draw, EvaluationRound, TaskRecord
from chain.ledger.types.transactions import CommitConclusion, RevealConclusion
from chain.params import Params
from chain.task.audit.conclusion import Conclusion
from chain.task.spec.time_limits import scale_time_limits


def open_evaluator_draw(ledger: Ledger, task: TaskRecord, count: int | None = None) -> TaskRecord:
    draw = Draw(wanted=(("evaluator", count or ledger.params.evaluators),))
    return replace(task, phase="evaluating", evaluation=None, draw=draw)


def open_evaluation(ledger: Ledger, task: TaskRecord, members: list[bytes]) -> TaskRecord:
    # Twice the time, since evaluators first wait one step's time for the client's test data.
    deadline_ms = ledger.head.clock_ms + 2 * scale_time_limits(ledger.params, task.definition).step_timeout_ms
    evaluation = EvaluationRound(task.evaluation_rounds, tuple(sorted(members)), deadline_ms)
    return replace(task, evaluation=evaluation, evaluation_rounds=task.evaluation_rounds + 1)


def compute_conclusion_digest(evaluator: bytes, task: bytes, conclusion: Conclusion, salt: bytes) -> bytes:
    """An evaluator's commitment. Its name makes a copy useless, and the salt keeps it from being guessed."""
    return hash_of("conclusion", evaluator, task, conclusion, salt)


def _load(ledger: Ledger, task_id: bytes, evaluator: bytes) -> tuple[TaskRecord, EvaluationRound]:
    task = ledger.load_task(task_id, "evaluating")
    if task.evaluation is None:
        raise Invalid(Reason.WRONG_PHASE, "evaluators are still being drawn")
    require(evaluator in task.evaluation.members, Reason.NOT_A_MEMBER)
    return task, task.evaluation


def process_commit(ledger: Ledger, evaluator: bytes, commit: CommitConclusion) -> None:
    task, evaluation = _load(ledger, commit.task, evaluator)
    require(commit.round == evaluation.round and not evaluation.is_revealing, Reason.WRONG_PHASE)
    require(evaluator not in dict(evaluation.digests), Reason.DUPLICATE)
    digests = (*evaluation.digests, (evaluator, commit.digest))
    ledger.save_task(replace(task, evaluation=replace(evaluation, digests=digests)))


def process_reveal_conclusion(ledger: Ledger, evaluator: bytes, reveal: RevealConclusion) -> None:
    task, evaluation = _load(ledger, reveal.task, evaluator)
    require(evaluation.is_revealing, Reason.WRONG_PHASE, "commitments are still open")
    require(evaluator not in dict(evaluation.conclusions), Reason.DUPLICATE)
    digest = compute_conclusion_digest(evaluator, task.id, reveal.conclusion, reveal.salt)
    require((evaluator, digest) in evaluation.digests, Reason.WRONG_DIGEST)
    conclusions = (*evaluation.conclusions, (evaluator, reveal.conclusion))
    ledger.save_task(replace(task, evaluation=replace(evaluation, conclusions=conclusions)))


def advance_evaluation(ledger: Ledger, task: TaskRecord, evaluation: EvaluationRound) -> TaskRecord:
    """Go from commitments to reveals, and then to the result, once all have answered or the time is up."""
    is_due = ledger.head.clock_ms >= evaluation.deadline_ms
    if evaluation.is_revealing:
        is_complete = len(evaluation.conclusions) == len(evaluation.digests)
        return _close_round(ledger, task, evaluation) if is_complete or is_due else task
    if len(evaluation.digests) < len(evaluation.members) and not is_due:
        return task
    deadline_ms = ledger.head.clock_ms + ledger.params.step_timeout_ms
    return replace(task, evaluation=replace(evaluation, is_revealing=True, deadline_ms=deadline_ms))


def _close_round(ledger: Ledger, task: TaskRecord, evaluation: EvaluationRound) -> TaskRecord:
    conclusions = dict(evaluation.conclusions)
    for member in evaluation.members:
        if member not in conclusions:
            task = task.penalise(member, ledger.params.no_show_percent, "no_show")
    return ledger.rules.tasks.close_evaluation(ledger, task, evaluation)


def count_votes(ledger: Ledger, task: TaskRecord, evaluation: EvaluationRound) -> TaskRecord:
    """Settle if a conclusion leads, by the votes of all rounds. Otherwise ask evaluators who have not voted.

    A stranger holds two of three seats one time in ten. A single honest vote is enough to call in others.
    """
    has_rounds_left = task.evaluation_rounds < ledger.params.evaluation_rounds
    # A long history may only be slow to arrive, so until the last round those who lack it may sit again.
    votes = (
        it for it in evaluation.conclusions if it[1].verdict != "history_withheld" or not has_rounds_left
    )
    task = task.with_contract(conclusions=(*_list_votes(task), *votes))
    if has_rounds_left and _find_clear_leader(ledger.params, task) is None:
        tickets = TICKETS.values(ledger.state)
        if holders := count_holders(ledger.state, tickets, task, "evaluator", ledger.head.tip.height):
            return open_evaluator_draw(ledger, task, min(holders, ledger.params.evaluators))
    return end_evaluation(ledger, task)


def end_evaluation(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    """Settle by the votes so far. They count even if a later draw expired, or absence would be a veto."""
    # With nobody left to ask, scores need only be ahead. Any other verdict must still lead clearly.
    scores = [it for it in _list_counted(task) if it.verdict == "evaluated"]
    threshold = compute_threshold(ledger.params.evaluators)
    leader = _find_clear_leader(ledger.params, task) or find_leader(scores, threshold, margin=1)
    if leader is None:
        return settle(ledger, task, "unevaluated")
    agreeing = tuple(sorted(node for node, conclusion in _list_votes(task) if conclusion == leader))
    task = replace(task, conclusion=leader, agreeing=agreeing, progress_ms=ledger.head.clock_ms)
    return settle(ledger, task, leader.verdict)


def count_fewest_evaluators(params: Params, task: TaskRecord) -> int:
    """The smallest panel that could settle anything. Once there are votes to add to, that is one."""
    return 1 if _list_votes(task) else compute_threshold(params.evaluators)


def _list_votes(task: TaskRecord) -> tuple[tuple[bytes, Conclusion], ...]:
    return task.contract.conclusions if task.contract else ()


def _list_counted(task: TaskRecord) -> list[Conclusion]:
    """The ledger knows by itself whether training diverged, and counts no vote that says otherwise."""
    has_diverged = task.history is not None and task.history.task_state.ending == "diverged"
    return [it for _, it in _list_votes(task) if (it.verdict == "diverged") == has_diverged]


def _find_clear_leader(params: Params, task: TaskRecord) -> Conclusion | None:
    # Of a full panel, even if this one is smaller, so that absences cannot lower the bar.
    threshold = compute_threshold(params.evaluators)
    return find_leader(_list_counted(task), threshold, margin=threshold)


def find_leader(conclusions: Sequence[Conclusion], threshold: int, margin: int) -> Conclusion | None:
    """The conclusion with `threshold` votes or more, and `margin` more than each of its rivals.

    A claim that data or history is missing is no rival to scores, since it may well have reached only some of
    the evaluators in time.
    """
    votes = Counter(conclusions)
    for conclusion in sorted(votes, key=lambda it: it.verdict != "evaluated"):
        others = [it for it in votes if it != conclusion]
        rivals = [
            votes[it] for it in others if it.verdict == "evaluated" or conclusion.verdict != "evaluated"
        ]
        if votes[conclusion] >= max(threshold, max(rivals, default=0) + margin):
            return conclusion
    return None
