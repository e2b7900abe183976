"""Filling a task's seats: JOIN_TASK, and the close of a draw (the paper's "Registration").

A draw runs on a *seed* that comes from a block. Holders whose tickets that selects apply, and the best ranked
get the seats. Who is selected, and the ranking, are in `chain.task.spec.selection`.
"""

from collections.abc import Iterable
from fractions import Fraction

from msgspec.structs import replace

from chain.crypto import bls
from chain.crypto.hashes import as_number, hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tickets import end_ticket, list_live, remove_ticket, takes_task
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import TICKETS
from chain.ledger.types.block import Block
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import Application, Draw, DrawSeed, TaskRecord, TaskSeat
from chain.ledger.types.transactions import JoinTask
from chain.params import Params
from chain.storage import ReadableStore
from chain.task.spec import selection
from chain.task.spec.selection import TicketRole


def count_rounds(params: Params, draw: Draw, clock_ms: int) -> int:
    return (clock_ms - draw.opened_ms) // params.draw_round_ms


def compute_similarity(task: TaskRecord, ticket: Ticket) -> Fraction:
    return selection.compute_squared_similarity(ticket.preferences, selection.describe_task(task.definition))


def may_apply(task: TaskRecord, draw: Draw, node: bytes, seed: bytes) -> bool:
    """Whether a node is free to apply. It gets one seat in a task, and the client gets none.

    So no node judges its own work. Only an evaluator may sit again, in a later round, if it has yet to vote.
    """
    has_applied = any(a.ticket.owner == node and a.seed.hash == seed for a in draw.applications)
    return not has_applied and _may_sit(task, node)


def _may_sit(task: TaskRecord, node: bytes) -> bool:
    is_seated = any(seat.node == node and seat.role != "evaluator" for seat in task.seats)
    has_voted = task.contract is not None and node in dict(task.contract.conclusions)
    # Custodians can read the test rows if they collude, so they get no part in the training.
    holds_test = node in task.custodians and task.phase != "evaluating"
    return not is_seated and not has_voted and not holds_test and node != task.client


def count_holders(
    state: ReadableStore, tickets: Iterable[Ticket], task: TaskRecord, role: TicketRole, height: int
) -> int:
    """How many nodes could take a seat of this role, by the tickets that were live at `height`."""
    willing = (ticket for ticket in list_live(tickets, role, height) if takes_task(state, ticket, task))
    return sum(_may_sit(task, node) for node in {ticket.owner for ticket in willing})


def is_fillable(state: ReadableStore, tickets: list[Ticket], task: TaskRecord, seed: DrawSeed) -> bool:
    wanted = task.draw.wanted if task.draw else ()
    return all(count_holders(state, tickets, task, role, seed.height) >= count for role, count in wanted)


def could_have_filled(ledger: Ledger, task: TaskRecord, seed: DrawSeed) -> bool:
    """Nobody need apply to a draw that cannot fill, or such tasks would cost every holder a transaction."""
    return is_fillable(ledger.state, TICKETS.values(ledger.state), task, seed)


def process_join(ledger: Ledger, node: bytes, join: JoinTask) -> None:
    task, ticket = ledger.load_task(join.task), TICKETS.get(ledger.state, join.ticket)
    draw = task.draw
    if draw is None or draw.seed is None:
        raise Invalid(Reason.WRONG_PHASE, "no draw is open")
    if ticket is None or ticket.owner != node:
        raise Invalid(Reason.UNKNOWN_TICKET)
    seed = ledger.rules.tasks.find_seed(ledger, task, draw.seed, join)
    require(ticket.role in dict(draw.wanted), Reason.NOT_ASKED)
    # Otherwise a node could see the seed first, and then buy a ticket with a VRF key that wins.
    require(ticket.live_height <= seed.height, Reason.TICKET_NOT_LIVE)
    require(may_apply(task, draw, node, seed.hash), Reason.DUPLICATE)
    require(takes_task(ledger.state, ticket, task), Reason.OUTSIDE_LIMITS)
    output = bls.vrf_output(join.vrf_proof)
    rounds = count_rounds(ledger.params, draw, ledger.head.clock_ms)
    is_selected = selection.is_selected(
        ledger.params, compute_similarity(task, ticket), as_number(output), rounds
    )
    require(is_selected, Reason.NOT_SELECTED)
    vrf_input = selection.compute_vrf_input(task.id, seed.hash, ticket.role, ticket.id)
    require(bls.verify(ticket.vrf_key, vrf_input, join.vrf_proof), Reason.BAD_VRF)
    ledger.rules.tasks.hold_ticket(ledger, ticket)
    applications = (*draw.applications, Application(ticket, seed, output, ledger.head.clock_ms))
    ledger.save_task(replace(task, draw=replace(draw, applications=applications)))


def choose_seed(ledger: Ledger, task: TaskRecord, block: Block) -> DrawSeed | None:
    """The seed for a draw that has none yet, or None if it must wait for the next block.

    A client who mined the block of its own payment could look at that seed, and keep the block to itself
    until it liked one. And a miner has many hashes to choose from, but only one beacon.
    """
    if task.contract and task.contract.height == block.height:
        return None
    seed = hash_of("seed", task.id, block.header.beacon)
    return DrawSeed(seed, block.height, block.header.zero_nonce.time_ms)


def find_seed(ledger: Ledger, task: TaskRecord, own: DrawSeed, join: JoinTask) -> DrawSeed:
    require(join.seed == own.hash and join.orphan is None, Reason.WRONG_SEED)
    return own


def find_winners(
    ledger: Ledger, task: TaskRecord, draw: Draw, least: dict[TicketRole, int]
) -> list[Application]:
    """The applicants to seat now, or none while the draw must stay open.

    `least` is how many of each role it takes to close the draw. The first rules let a draw have several
    seeds, and the oldest is tried first.
    """
    for seed in sorted({a.seed for a in draw.applications}, key=lambda seed: seed.seniority):
        # Wait for all who may still apply, or seats would go to the quickest and not to the best ranked.
        if _is_first_round(ledger, draw, seed) and _list_silent(ledger, task, draw, seed):
            continue
        ranked = sorted(
            (application for application in draw.applications if application.seed == seed),
            key=lambda a: selection.compute_rank(compute_similarity(task, a.ticket), a.vrf_output),
        )
        by_role = {role: [a for a in ranked if a.ticket.role == role][:count] for role, count in draw.wanted}
        if all(len(by_role[role]) >= count for role, count in least.items()):
            return [application for winners in by_role.values() for application in winners]
    return []


def _is_first_round(ledger: Ledger, draw: Draw, seed: DrawSeed) -> bool:
    """Whether a seed's first round is still running. An orphan's starts when the chain learns of it."""
    shown_ms = min(application.clock_ms for application in draw.applications if application.seed == seed)
    since_ms = draw.opened_ms if seed == draw.seed else shown_ms
    return ledger.head.clock_ms < since_ms + ledger.params.draw_round_ms


def _list_silent(ledger: Ledger, task: TaskRecord, draw: Draw, seed: DrawSeed) -> list[Ticket]:
    """The tickets that could still apply. With none, there is no need to wait for the round to end."""
    tickets = TICKETS.values(ledger.state)
    live = [ticket for role, _ in draw.wanted for ticket in list_live(tickets, role, seed.height)]
    free = (ticket for ticket in live if may_apply(task, draw, ticket.owner, seed.hash))
    return [ticket for ticket in free if takes_task(ledger.state, ticket, task)]


def list_applications(ledger: Ledger, task: TaskRecord) -> tuple[Application, ...]:
    """The applications that stand. One lapses when its ticket is gone, as when it has won another seat.

    It also lapses if its holder has since been drawn as the task's auditor, who would then audit itself.
    """
    applications = task.draw.applications if task.draw else ()
    held = (it for it in applications if TICKETS.get(ledger.state, it.ticket.id))
    return tuple(it for it in held if _may_sit(task, it.ticket.owner))


def drop_lapsed(ledger: Ledger, task: TaskRecord, draw: Draw) -> Draw:
    """Drop the applications that have lapsed. Their holders' other tickets count as free only from now.

    Otherwise a client could have a second task take a ticket just before this draw expires, and so have its
    holder fined for staying away.
    """
    standing = ledger.rules.tasks.list_applications(ledger, task)
    holders = {it.ticket.owner for it in draw.applications} - {it.ticket.owner for it in standing}
    for ticket in TICKETS.values(ledger.state) if holders else ():
        if ticket.owner in holders:
            TICKETS.put(ledger.state, ticket.id, replace(ticket, returned_ms=ledger.head.clock_ms))
    return replace(draw, applications=standing)


def take_tickets(ledger: Ledger, task: TaskRecord, winners: list[Application]) -> None:
    for winner in winners:
        remove_ticket(ledger, winner.ticket)


def seat_winners(ledger: Ledger, task: TaskRecord, winners: list[Application]) -> TaskRecord:
    """Close the draw. The winners' tickets become seats."""
    ledger.rules.tasks.move_tickets(ledger, task, winners)
    seats = (
        TaskSeat(winner.ticket.owner, winner.ticket.role, winner.ticket.stake_atoms) for winner in winners
    )
    return replace(task, draw=None, seats=(*task.seats, *seats))


def cancel_draw(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    return seat_winners(ledger, task, [])


def penalise_no_shows(ledger: Ledger, task: TaskRecord, draw: Draw, seed: DrawSeed) -> None:
    """Fine holders who should have applied to a draw that expired unfilled (the paper's "Staking").

    Only its holder knows a ticket's VRF output, so in general nobody can prove that a ticket was selected.
    But each round lowers the bar, until a ticket passes with any output. Only tickets that had reached that
    point half-way through the draw are fined, and at most one of each holder.
    """
    if not ledger.rules.tasks.could_have_filled(ledger, task, seed):
        return
    rounds = count_rounds(ledger.params, draw, ledger.head.clock_ms) // 2
    applicants = [application.ticket for application in draw.applications]
    short = [
        role for role, count in draw.wanted if len({t.owner for t in applicants if t.role == role}) < count
    ]
    excused = {ticket.owner for ticket in applicants}
    for ticket in _list_silent(ledger, task, draw, seed):
        is_certain = selection.is_selected(
            ledger.params, compute_similarity(task, ticket), selection.MAX_DRAW, rounds
        )
        # The ticket must have been free for the second half of the draw. Otherwise a client could tie up a
        # node's tickets in some tasks, and have it blamed for missing others.
        was_free = ticket.returned_ms <= draw.opened_ms + ledger.params.draw_expiry_ms // 2
        if is_certain and was_free and ticket.role in short and ticket.owner not in excused:
            end_ticket(ledger, ticket, ledger.params.no_show_percent)
            excused.add(ticket.owner)
