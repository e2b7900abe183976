"""Filling a task's seats: JOIN_TASK, and the close of a draw (the paper's "Registration").

A draw runs on the hash of a block, its *seed*. Holders whose tickets that selects apply, and the best ranked
get the seats. Who is selected, and the ranking, are in `chain.task.spec.selection`.

A fork can orphan the block that held a task's payment. The draw may then keep the orphan as its seed, so that
training which has begun is not wasted (the paper's "Shortening task wait time").
"""

from fractions import Fraction
from functools import lru_cache

from msgspec.structs import replace

from chain.crypto import bls, merkle
from chain.crypto.hashes import as_number
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.difficulty import compute_bits
from chain.ledger.rules.tickets import end_ticket, list_live
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import BLOCK_INDEX, TICKETS, find_task, height_key
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import Application, Draw, DrawSeed, TaskRecord, TaskSeat
from chain.ledger.types.transactions import JoinTask, OrphanProof
from chain.params import Params
from chain.task.spec import selection
from chain.task.spec.selection import TicketRole

# Cached, because a pairing is slow and a replica checks each proof in its mempool and again in a block.
_is_vrf_proof = lru_cache(maxsize=1_024)(bls.verify)


def count_rounds(params: Params, draw: Draw, clock_ms: int) -> int:
    return (clock_ms - draw.opened_ms) // params.draw_round_ms


def compute_similarity(task: TaskRecord, ticket: Ticket) -> Fraction:
    return selection.compute_squared_similarity(ticket.preferences, selection.describe_task(task.definition))


def may_apply(task: TaskRecord, draw: Draw, node: bytes, seed: bytes) -> bool:
    """Whether a node is free to apply. It gets one seat in a task, and the client gets none.

    So no node judges its own work. Only an evaluator may sit again, in a later round.
    """
    has_applied = any(a.ticket.owner == node and a.seed.hash == seed for a in draw.applications)
    is_seated = any(seat.node == node and seat.role != "evaluator" for seat in task.seats)
    return not has_applied and not is_seated and node != task.client


def process_join(ledger: Ledger, node: bytes, join: JoinTask) -> None:
    task, ticket = ledger.load_task(join.task), TICKETS.get(ledger.state, join.ticket)
    draw = task.draw
    if draw is None or draw.seed is None:
        raise Invalid(Reason.WRONG_PHASE, "no draw is open")
    if ticket is None or ticket.owner != node:
        raise Invalid(Reason.UNKNOWN_TICKET)
    seed = _find_seed(ledger, task, draw, draw.seed, join)
    require(ticket.role in dict(draw.wanted), Reason.NOT_ASKED)
    # Otherwise a node could see the seed first, and then buy a ticket with a VRF key that wins.
    require(ticket.live_height <= seed.height, Reason.TICKET_NOT_LIVE)
    require(may_apply(task, draw, node, seed.hash), Reason.DUPLICATE)
    output = bls.vrf_output(join.vrf_proof)
    rounds = count_rounds(ledger.params, draw, ledger.head.clock_ms)
    is_selected = selection.is_selected(
        ledger.params, compute_similarity(task, ticket), as_number(output), rounds
    )
    require(is_selected, Reason.NOT_SELECTED)
    vrf_input = selection.compute_vrf_input(task.id, seed.hash, ticket.role, ticket.id)
    require(_is_vrf_proof(ticket.vrf_key, vrf_input, join.vrf_proof), Reason.BAD_VRF)
    TICKETS.delete(ledger.state, ticket.id)
    applications = (*draw.applications, Application(ticket, seed, output, ledger.head.clock_ms))
    ledger.save_task(replace(task, draw=replace(draw, applications=applications)))


def _find_seed(ledger: Ledger, task: TaskRecord, draw: Draw, own: DrawSeed, join: JoinTask) -> DrawSeed:
    """The seed on which a node applies: the draw's own, or an older block that a fork has orphaned.

    Once one applicant has proved an orphan, all may name it. Otherwise whoever alone knew of it could take
    every seat.
    """
    if join.orphan is None:
        known = {seed.hash: seed for seed in (own, *(it.seed for it in draw.applications))}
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


def find_winners(
    ledger: Ledger, task: TaskRecord, draw: Draw, least: dict[TicketRole, int]
) -> list[Application]:
    """The applicants to seat now, or none while the draw must stay open.

    `least` is how many of each role it takes to close the draw. Seeds are tried from the oldest on.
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
    return [ticket for ticket in live if may_apply(task, draw, ticket.owner, seed.hash)]


def seat_winners(ledger: Ledger, task: TaskRecord, winners: list[Application]) -> TaskRecord:
    """Close the draw. The winners' tickets become seats, and the others go back to the pool."""
    for application in task.draw.applications if task.draw else ():
        if application not in winners:
            ticket = replace(application.ticket, returned_ms=ledger.head.clock_ms)
            TICKETS.put(ledger.state, ticket.id, ticket)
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
