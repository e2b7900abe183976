"""A task's auditors: drawing them when it is seated, and replacing those whom its supervisors drop.

They are drawn by hash, as a block's verifiers are, so they need no round of applications. Their tickets
become seats, with stakes that they can lose.
"""

from functools import partial

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.ledger.rules.tasks.custodians import draw_custodians
from chain.ledger.rules.tasks.draws import count_holders
from chain.ledger.rules.tickets import list_live, remove_ticket, takes_task
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import TICKETS
from chain.ledger.types.task_record import DrawSeed, TaskRecord, TaskSeat
from chain.task.spec.assignment import Assignment, Budget
from chain.task.spec.pricing import count_covered_iterations
from chain.task.spec.schedule import count_planned_iterations
from chain.task.spec.selection import TICKET_ROLES

# A stranger with a fifth of the tickets holds two thirds of 3 seats one time in 10, and of 9 one time in 326.
MAX_PANEL = 9


def assign(ledger: Ledger, task: TaskRecord, seed: DrawSeed) -> TaskRecord:
    """Draw a seated task's auditors and custodians, and fix its budget and whether it may mine."""
    definition = task.definition
    if definition is None:
        raise ValueError("a malformed task is settled, and never assigned")
    params, tickets = ledger.params, TICKETS.values(ledger.state)
    # Half of the holders stay outside, to replace those who fail.
    panel = min(count_holders(ledger.state, tickets, task, "verifier", seed.height) // 2, MAX_PANEL)
    task = task.with_contract(may_mine=is_open_to_pool(ledger, task, seed))
    task = _seat_auditors(ledger, task, seed.hash, seed.height, max(panel, params.verifiers))
    task = task.with_contract(custodians=draw_custodians(ledger, task, seed))
    miners, auditors = tuple(task.list_seated("miner")), tuple(task.list_seated("verifier"))
    assignment = Assignment(task.id, definition, seed.hash, miners, auditors)
    covered = count_covered_iterations(params, definition, task.fee_atoms)
    budget = Budget(task.client, min(covered, count_planned_iterations(assignment)))
    return replace(task, assignment=replace(assignment, funding=budget))


def is_open_to_pool(ledger: Ledger, task: TaskRecord, seed: DrawSeed) -> bool:
    """Whether two thirds of each role's tickets would take the task.

    Otherwise a stranger could write a task that only its own tickets take, fill every seat, and mine blocks
    with work that nobody else checks.
    """
    tickets = TICKETS.values(ledger.state)
    for role in TICKET_ROLES:
        live, seated = list_live(tickets, role, seed.height), len(task.list_seated(role))
        willing = sum(takes_task(ledger.state, ticket, task) for ticket in live)
        if 3 * (willing + seated) < 2 * (len(live) + seated):
            return False
    return True


def _seat_auditors(ledger: Ledger, task: TaskRecord, seed: bytes, height: int, count: int) -> TaskRecord:
    """The client and all who have a seat are barred, or one could audit itself. So are the custodians."""
    barred = {task.client, *task.custodians, *(seat.node for seat in task.seats)}
    is_willing, seats = partial(takes_task, ledger.state, task=task), []
    for drawn in draw_verifiers(
        ledger, hash_of("auditors", task.id, seed), height, count, barred, is_willing
    ):
        # A stand-in has no ticket, and so nothing at stake.
        ticket = TICKETS.get(ledger.state, drawn.ticket) if drawn.ticket else None
        if ticket:
            remove_ticket(ledger, ticket)
        seats.append(TaskSeat(drawn.node, "verifier", ticket.stake_atoms if ticket else 0))
    return replace(task, seats=(*task.seats, *seats))


def replace_auditors(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    """Fill the seats of dropped auditors. Only a few, or a committee could drop until it liked the panel."""
    panel = len(task.terms.auditors)
    spare = panel + ledger.params.verifiers - sum(seat.role == "verifier" for seat in task.seats)
    count, tip = min(panel - len(task.list_seated("verifier")), spare), ledger.head.tip
    # A fork may replace this block, but most likely holds the same seal, and so draws the same auditors.
    seed = task.history.beacon if task.history else task.terms.seed
    return _seat_auditors(ledger, task, seed, tip.height, count) if count > 0 else task
