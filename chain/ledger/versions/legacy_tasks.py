"""A task's life under version 1 of the rules, which trusted a committee with its workers' stakes."""

from collections import Counter
from collections.abc import Iterable

from msgspec.structs import replace

from chain.crypto import merkle
from chain.crypto.threshold import compute_threshold
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.difficulty import compute_bits
from chain.ledger.rules.tasks.closing import settle
from chain.ledger.rules.tasks.evaluation import open_evaluator_draw
from chain.ledger.rules.tasks.payouts import compute_forfeit, share
from chain.ledger.rules.tasks.training import list_offenders
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.ledger import Ledger, TaskRules
from chain.ledger.state.tables import BLOCK_INDEX, TICKETS, find_task, height_key
from chain.ledger.types.task_record import Application, DrawSeed, EvaluationRound, TaskRecord
from chain.ledger.types.transactions import JoinTask, OrphanProof, Output
from chain.params import Params
from chain.task.history.slots import Seal
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Assignment
from chain.task.spec.schedule import count_planned_iterations


def _find_seed(ledger: Ledger, task: TaskRecord, own: DrawSeed, join: JoinTask) -> DrawSeed:
    """The seed on which a node applies: the draw's own, or an older block that a fork has orphaned.

    Once one applicant has proved an orphan, all may name it. Otherwise whoever alone knew of it could take
    every seat.
    """
    if join.orphan is None:
        applications = task.draw.applications if task.draw else ()
        known = {seed.hash: seed for seed in (own, *(it.seed for it in applications))}
        require(join.seed in known, Reason.WRONG_SEED)
        return known[join.seed]
    require(join.orphan.header.hash == join.seed, Reason.WRONG_SEED)
    seed = _check_orphan(ledger, task, join.orphan)
    # A later block would also let in tickets that were bought after the task.
    require(seed.seniority < own.seniority, Reason.WRONG_SEED, "the active definition block is older")
    return seed


def _check_orphan(ledger: Ledger, task: TaskRecord, orphan: OrphanProof) -> DrawSeed:
    """Workers who began on a definition block that a fork took away may keep its seed, and so their work."""
    require(not task.seats, Reason.WRONG_SEED, "only the first draw runs on the definition block")
    header, chosen = orphan.header, orphan.header.zero_nonce
    parent = BLOCK_INDEX.get(ledger.state, height_key(max(chosen.height - 1, 0)))
    if parent is None or (parent.hash, parent.height + 1) != (chosen.parent, chosen.height):
        raise Invalid(Reason.UNKNOWN_PARENT)
    require(parent.height >= ledger.head.checkpoint_height, Reason.BELOW_CHECKPOINT)
    require(parent.time_ms < chosen.time_ms, Reason.TIME_TOO_EARLY)
    require(chosen.bits == compute_bits(ledger.params, parent, chosen.time_ms), Reason.WRONG_TARGET)
    holds_task = merkle.is_included(task.id, orphan.inclusion, orphan.transaction_count, chosen.merkle_root)
    require(holds_task, Reason.BAD_MERKLE_ROOT)
    mined_for = find_task(ledger.state, orphan.work.task)
    if mined_for is None:
        raise Invalid(Reason.UNKNOWN_TASK)
    ledger.rules.check_work_proof(ledger.network, ledger.params, mined_for, header, orphan.work)
    return DrawSeed(header.hash, chosen.height, chosen.time_ms)


def _return_losers_tickets(ledger: Ledger, task: TaskRecord, winners: list[Application]) -> None:
    for application in task.draw.applications if task.draw else ():
        if application not in winners:
            ticket = replace(application.ticket, returned_ms=ledger.head.clock_ms)
            TICKETS.put(ledger.state, ticket.id, ticket)


def _assign_unstaked_auditors(ledger: Ledger, task: TaskRecord, seed: DrawSeed) -> TaskRecord:
    if task.definition is None:
        raise ValueError("a malformed task is settled, and never assigned")
    workers = [seat.node for seat in task.seats]
    seats = draw_verifiers(ledger, seed.hash, seed.height, ledger.params.verifiers, barred=workers)
    miners, auditors = tuple(task.list_seated("miner")), tuple(sorted(seat.node for seat in seats))
    return replace(task, assignment=Assignment(task.id, task.definition, seed.hash, miners, auditors))


def _take_stakes_by_seal(ledger: Ledger, task: TaskRecord, poster: bytes, seal: Seal) -> TaskRecord:
    require(any(poster in committee.members for committee in task.committees), Reason.NOT_A_MEMBER)
    seal.check(task.terms.session, task.committees)
    for node, offence in list_offenders(seal.task_state):
        task = task.penalise(node, 100, offence)
    return task


def _count_one_round(ledger: Ledger, task: TaskRecord, evaluation: EvaluationRound) -> TaskRecord:
    conclusions = dict(evaluation.conclusions)
    for conclusion, votes in Counter(conclusions.values()).items():
        # Two thirds of a full panel, even if this one is smaller, so that absences cannot lower the bar.
        if votes >= compute_threshold(ledger.params.evaluators):
            agreeing = tuple(member for member in evaluation.members if conclusions.get(member) == conclusion)
            return settle(ledger, replace(task, conclusion=conclusion, agreeing=agreeing), conclusion.verdict)
    if task.evaluation_rounds < ledger.params.evaluation_rounds:
        return open_evaluator_draw(ledger, task)
    return settle(ledger, task, "unevaluated")


def _compute_payouts(params: Params, task: TaskRecord) -> tuple[Output, ...]:
    """Earnings and returned stakes. What nobody earned, roundings included, goes back to the client."""
    paid = _compute_earnings(params, task)
    for seat in task.seats:
        paid[seat.node] += seat.stake_atoms - compute_forfeit(seat)
    paid[task.client] += task.fee_atoms + sum(seat.stake_atoms for seat in task.seats) - paid.total()
    return tuple(Output(node, atoms) for node, atoms in sorted(paid.items()) if atoms)


def _compute_earnings(params: Params, task: TaskRecord) -> Counter[bytes]:
    """What each node gains beyond its own stake: a share of others' forfeits, and of the fee if it is due."""
    honest = [seat.node for seat in task.seats if not seat.forfeit_percent]
    earnings = share(sum(map(compute_forfeit, task.seats)), _equally(honest))
    # The client is at fault, and loses its fee for wasting the workers' tickets.
    if task.outcome in ("malformed", "data_mismatch"):
        return earnings + share(task.fee_atoms, _equally(honest))
    if task.outcome in ("expired", "stalled", "revoked") or task.history is None:
        return earnings
    return earnings + _share_fee(params, task, task.history.task_state)


def _share_fee(params: Params, task: TaskRecord, task_state: TaskState) -> Counter[bytes]:
    """Divide the fee by role. Miners are paid by recorded iterations, with a prize for the best model."""
    fee_atoms = task.fee_atoms
    # Training was cut short, so only the recorded share of the planned work is paid for.
    if task_state.ending == "diverged" or (task.outcome == "interrupted" and not task_state.ending):
        planned = count_planned_iterations(task.terms)
        fee_atoms = fee_atoms * min(task_state.recorded, planned) // planned
    miners = set(task.list_seated("miner"))
    best = task.conclusion.best if task.conclusion else ()
    winners = [
        member.node
        for index, member in enumerate(task_state.members)
        if index in best and member.node in miners
    ]
    miners_atoms = fee_atoms * params.miners_percent // 100
    supervisors_atoms = fee_atoms * params.supervisors_percent // 100
    prize_atoms = miners_atoms * params.best_model_percent // 100 if winners else 0
    return (
        share(
            miners_atoms - prize_atoms, {m.node: m.recorded for m in task_state.members if m.node in miners}
        )
        + share(prize_atoms, _equally(winners))
        + share(supervisors_atoms, _equally(task.list_seated("supervisor")))
        + share(fee_atoms - miners_atoms - supervisors_atoms, _equally(task.agreeing))
    )


def _equally(nodes: Iterable[bytes]) -> dict[bytes, int]:
    return dict.fromkeys(nodes, 1)


TASK_RULES_1 = TaskRules(
    open_task=lambda ledger, task: task,
    choose_seed=lambda ledger, task, block: DrawSeed(
        block.hash, block.height, block.header.zero_nonce.time_ms
    ),
    find_seed=_find_seed,
    hold_ticket=lambda ledger, ticket: TICKETS.delete(ledger.state, ticket.id),
    list_applications=lambda ledger, task: task.draw.applications if task.draw else (),
    move_tickets=_return_losers_tickets,
    could_have_filled=lambda ledger, task, seed: True,
    assign=_assign_unstaked_auditors,
    add_committee=lambda ledger, task, committee: replace(task, committees=(*task.committees, committee)),
    accept_seal=_take_stakes_by_seal,
    close_evaluation=_count_one_round,
    compute_payouts=_compute_payouts,
    finish_block=Ledger.save_task,
)
