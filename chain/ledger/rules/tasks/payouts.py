"""Who is paid what when a task ends. CHARGE_FOR_TASK must say exactly this, whoever posts it.

In the paper's "Staking" the evaluators split the fee. Here they only score the models, so that they cannot
favour anyone with the amounts.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from chain.ledger.rules.tasks.draws import cancel_draw
from chain.ledger.state.ledger import Ledger
from chain.ledger.types.task_record import TaskOutcome, TaskRecord, TaskSeat
from chain.ledger.types.transactions import Output
from chain.params import Params
from chain.task.history.task_state import TaskState
from chain.task.spec.schedule import count_planned_iterations


def settle(ledger: Ledger, task: TaskRecord, outcome: TaskOutcome) -> TaskRecord:
    """End a task's work with this outcome. Its coins stay locked until they are paid out."""
    return replace(
        cancel_draw(ledger, task), phase="settling", outcome=outcome, dkg_round=None, evaluation=None
    )


def compute_forfeit(seat: TaskSeat) -> int:
    return seat.stake_atoms * seat.forfeit_percent // 100


def compute_payouts(params: Params, task: TaskRecord) -> tuple[Output, ...]:
    """Earnings and returned stakes. What nobody earned, roundings included, goes back to the client."""
    paid = compute_earnings(params, task)
    for seat in task.seats:
        paid[seat.node] += seat.stake_atoms - compute_forfeit(seat)
    paid[task.client] += task.fee_atoms + sum(seat.stake_atoms for seat in task.seats) - paid.total()
    return tuple(Output(node, atoms) for node, atoms in sorted(paid.items()) if atoms)


def compute_earnings(params: Params, task: TaskRecord) -> Counter[bytes]:
    """What each node gains beyond its own stake: a share of others' forfeits, and of the fee if it is due."""
    honest = [seat.node for seat in task.seats if not seat.forfeit_percent]
    earnings = _share(sum(map(compute_forfeit, task.seats)), _equally(honest))
    # The client is at fault, and loses its fee for wasting the workers' tickets.
    if task.outcome in ("malformed", "data_mismatch"):
        return earnings + _share(task.fee_atoms, _equally(honest))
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
        _share(
            miners_atoms - prize_atoms, {m.node: m.recorded for m in task_state.members if m.node in miners}
        )
        + _share(prize_atoms, _equally(winners))
        + _share(supervisors_atoms, _equally(task.list_seated("supervisor")))
        + _share(fee_atoms - miners_atoms - supervisors_atoms, _equally(task.agreeing))
    )


def _equally(nodes: Iterable[bytes]) -> dict[bytes, int]:
    return dict.fromkeys(nodes, 1)


def _share(atoms: int, weights: Mapping[bytes, int]) -> Counter[bytes]:
    total = sum(weights.values())
    return Counter({node: atoms * weight // total for node, weight in weights.items() if weight})
