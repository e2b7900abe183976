"""Who is paid what when a task ends. CHARGE_FOR_TASK must say exactly this, whoever posts it.

In the paper's "Staking" the evaluators split the fee. Here they only score the models, so that they cannot
favour anyone with the amounts. Each role is paid by what the history shows that it did. What a miner,
supervisor or evaluator leaves unearned goes back to the client and never to its peers, so none gains by
hindering another. Only the auditors share their whole part, by their replays.
"""

from collections import Counter
from collections.abc import Mapping

from chain.ledger.rules.summonses import is_summoned
from chain.ledger.types.task_record import TaskRecord, TaskSeat
from chain.ledger.types.transactions import Output
from chain.params import Params
from chain.task.history.task_state import TaskState
from chain.task.history.work_log import WorkLog, read_count
from chain.task.spec.definition import Assurance
from chain.task.spec.schedule import count_paid_iterations
from chain.task.spec.selection import TicketRole

AUDITORS_PERCENT: dict[Assurance, int] = {"sampled": 5, "full": 45}
# Stands for the coins that are burnt, among those who are paid.
_NOBODY = b""


def compute_forfeit(seat: TaskSeat) -> int:
    return seat.stake_atoms * seat.forfeit_percent // 100


def compute_returned_stakes(task: TaskRecord) -> Counter[bytes]:
    """The part of each node's payout that is only its own stake."""
    stakes = Counter[bytes]()
    for seat in task.seats:
        stakes[seat.node] += 0 if is_summoned(seat) else seat.stake_atoms - compute_forfeit(seat)
    return stakes


def compute_payouts(params: Params, task: TaskRecord) -> tuple[Output, ...]:
    """Earnings and returned stakes, and for the client what is left of its fee."""
    paid, repair_atoms = _divide_fee(params, task)
    paid[task.client] += task.unburnt_fee_atoms + repair_atoms - paid.total()
    paid.update(compute_returned_stakes(task))
    return tuple(Output(node, atoms) for node, atoms in sorted(paid.items()) if atoms and node != _NOBODY)


def _divide_fee(params: Params, task: TaskRecord) -> tuple[Counter[bytes], int]:
    """What each node earns, and how much of that comes from forfeits and not from the fee."""
    # Every replica can see that the definition is false, and the workers' tickets were wasted on it.
    if task.outcome == "malformed":
        return share(task.unburnt_fee_atoms, {seat.node: 1 for seat in task.seats}), 0
    task_state = task.history.task_state if task.history else None
    if task_state is None or task_state.work_log is None:
        return Counter(), 0
    log = task_state.work_log
    iterations = _count_iterations(task, task_state, log, task.terms.definition.assurance == "full")
    due_atoms, needed = _find_due(task, task_state, log, sum(iterations.values()))
    auditors_atoms = due_atoms * AUDITORS_PERCENT[task.terms.definition.assurance] // 100
    rest_atoms = due_atoms - auditors_atoms
    miners_atoms = rest_atoms * params.miners_percent // 100
    supervisors_atoms = rest_atoms * params.supervisors_percent // 100
    paid, repair_atoms = _pay_miners(params, task, task_state, miners_atoms, iterations, needed)
    paid += _pay_supervisors(task, log, supervisors_atoms)
    auditors = _list_payable(task, "verifier")
    paid += share(auditors_atoms, {it.node: it.replays for it in log.auditors if it.node in auditors})
    paid[_NOBODY] += _price_unreplayed(task, task_state, log, due_atoms)
    return paid + _pay_evaluators(task, rest_atoms - miners_atoms - supervisors_atoms), repair_atoms


def _list_payable(task: TaskRecord, role: TicketRole) -> set[bytes]:
    """The supervisors' word alone costs nobody the pay for what it did."""
    return {seat.node for seat in task.seats if seat.role == role and not seat.forfeit_percent}


def _count_iterations(
    task: TaskRecord, task_state: TaskState, log: WorkLog, needs_replay: bool
) -> dict[bytes, int]:
    """What each miner is paid for: nothing past an unanswered spot check, since that may be invented.

    With full assurance, an iteration counts only once it is replayed.
    """
    miners, counts = _list_payable(task, "miner"), {}
    for index, member in enumerate(task_state.members):
        unreplayed = read_count(log.entries, index) - task_state.count_replayed(index)
        withheld = max(unreplayed, 0) if needs_replay else 0
        withheld = max(withheld, read_count(log.unchecked, index))
        counts[member.node] = max(member.recorded - withheld, 0) if member.node in miners else 0
    return counts


def _find_due(task: TaskRecord, task_state: TaskState, log: WorkLog, iterations: int) -> tuple[int, int]:
    """The part of the fee that the work has earned, and the number of iterations that this part pays for."""
    if task_state.earns_whole_fee:
        return task.unburnt_fee_atoms, max(task_state.recorded - log.discarded, 1)
    budget = count_paid_iterations(task.terms)
    return task.unburnt_fee_atoms * min(iterations, budget) // budget, max(min(iterations, budget), 1)


def _price_unreplayed(task: TaskRecord, task_state: TaskState, log: WorkLog, due_atoms: int) -> int:
    """With full assurance, what a task that is cut short would have paid for checked but unreplayed work.

    It is burnt, or a client who holds the committee could leave the replays out and train for nothing.
    """
    if task_state.ending or task.terms.definition.assurance != "full":
        return 0
    checked = sum(_count_iterations(task, task_state, log, needs_replay=False).values())
    return _find_due(task, task_state, log, checked)[0] - due_atoms


def _pay_miners(
    params: Params,
    task: TaskRecord,
    task_state: TaskState,
    atoms: int,
    iterations: Mapping[bytes, int],
    needed: int,
) -> tuple[Counter[bytes], int]:
    """By iterations, with a prize for the best model. Forfeits pay for those that a rollback discarded."""
    best = task.conclusion.best if task.conclusion else ()
    winners = {
        it.node: 1 for index, it in enumerate(task_state.members) if index in best and iterations[it.node]
    }
    prize_atoms = atoms * params.best_model_percent // 100 if winners else 0
    # The models differ little, so a whole prize for a small part of the work would pay a miner to dawdle.
    fair = needed * len(winners) // len(task.terms.miners)
    prize_atoms = (
        prize_atoms * min(2 * sum(iterations[node] for node in winners), fair) // fair
        if fair
        else prize_atoms
    )
    wages_atoms = atoms - prize_atoms
    owed_atoms = wages_atoms * sum(iterations.values()) // needed
    repair_atoms = min(max(owed_atoms - wages_atoms, 0), sum(map(compute_forfeit, task.seats)))
    wages = share(min(owed_atoms, wages_atoms + repair_atoms), iterations)
    return wages + share(prize_atoms, winners), repair_atoms


def _pay_supervisors(task: TaskRecord, log: WorkLog, atoms: int) -> Counter[bytes]:
    """A slot needs only two thirds of the ballots, so an honest one may be late. Half earns a full share."""
    if task.outcome == "history_withheld":
        return Counter({_NOBODY: atoms})
    supervisors = _list_payable(task, "supervisor")
    weights = {node: min(2 * count, log.balloted_slots) for node, count in log.ballots if node in supervisors}
    full = task.supervisors * log.balloted_slots
    return share(atoms * min(sum(weights.values()), full) // max(full, 1), weights)


def _pay_evaluators(task: TaskRecord, atoms: int) -> Counter[bytes]:
    """Only scores are paid, or saying that there was nothing to score would be easier money.

    A client who gave no test data does not get this part back, or that would be cheaper than giving it.
    """
    if task.outcome in ("test_withheld", "test_mismatch"):
        return Counter({_NOBODY: atoms})
    return share(atoms, dict.fromkeys(task.agreeing, 1) if task.outcome == "evaluated" else {})


def share(atoms: int, weights: Mapping[bytes, int]) -> Counter[bytes]:
    total = sum(weights.values())
    return Counter({node: atoms * weight // total for node, weight in weights.items() if weight})
