"""Drawing the standing task's members and the stand-in verifiers again, so that no founder owns the chain.

Each checkpoint block draws a new term from the live tickets. Only a block can do that, so a term that died
could never be replaced. The one before it therefore stays in service, and mines if the newer one does not.
"""

from collections import Counter
from collections.abc import Iterable

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.crypto.threshold import compute_threshold
from chain.ledger.rules.tasks.closing import close_task
from chain.ledger.rules.tasks.key_generation import list_defaulters, open_dkg_round
from chain.ledger.rules.tasks.registration import MIN_MINERS, MIN_SUPERVISORS
from chain.ledger.rules.tasks.standing import can_mine, find_lead, list_serving, list_terms
from chain.ledger.rules.tickets import end_ticket, list_live
from chain.ledger.rules.verifications import draw_verifiers
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import OPEN_TASKS, STAND_INS, TICKETS
from chain.ledger.types.block import Block
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import DkgRound, TaskRecord, Term
from chain.task.spec.selection import TicketRole

# Whoever holds two thirds of a term's supervisors can mine by hashing. A stranger with a fifth of the tickets
# draws that many of 12 one time in 1,700.
MAX_SUPERVISORS = 12
MAX_MINERS = 8
# A holder sits once, however many tickets it has. So in a small pool a stranger could outnumber the honest
# holders with one ticket under each of many keys. Roles keep more than this many.
MIN_TICKETS = 4
# How many terms that have mined stay in service.
_PROVEN_TERMS = 2


def advance_standing(ledger: Ledger, block: Block) -> None:
    tasks = OPEN_TASKS.values(ledger.state)
    for term in (task for task in tasks if task.is_standing):
        if term.id == block.work.task:
            ledger.save_task(replace(term, progress_ms=ledger.head.clock_ms))
        elif term.dkg_round and ledger.head.clock_ms >= term.dkg_round.deadline_ms:
            _drop_defaulters(ledger, term, term.dkg_round)
    if ledger.height % ledger.params.checkpoint_blocks == 0:
        # A miner has many hashes to choose from, but only one beacon.
        seed = hash_of("term", block.header.beacon)
        stand_ins = draw_verifiers(ledger, seed, ledger.height, ledger.params.verifiers)
        STAND_INS.put(ledger.state, b"", tuple(seat.node for seat in stand_ins))
        _draw_term(ledger, seed)
    _retire_terms(ledger, {task.contract.notaries for task in tasks if task.contract})


def _draw_holders(tickets: Iterable[Ticket], role: TicketRole, seed: bytes, height: int) -> Counter[bytes]:
    """Each holder's count of tickets, in an order in which any ticket is as likely as another to be first."""
    ranked = sorted(list_live(tickets, role, height), key=lambda ticket: hash_of(role, seed, ticket.id))
    return Counter(ticket.owner for ticket in ranked)


def _draw_members(tickets: list[Ticket], seed: bytes, height: int) -> tuple[list[bytes], list[bytes]] | None:
    """A term's supervisors and miners, or None if holders are too few.

    Supervisors come in threes, since a fourth or a fifth would not let one more be absent.
    """
    holders = _draw_holders(tickets, "supervisor", seed, height)
    supervisors = [node for node, count in holders.items() if count >= MIN_TICKETS][:MAX_SUPERVISORS]
    supervisors = supervisors[: len(supervisors) // 3 * 3]
    counts = _draw_holders(tickets, "miner", seed, height)
    miners = [node for node in counts if node not in supervisors]
    # Smaller holders mine only if they are needed, or a fifth of the tickets would take half of the seats.
    if len(large := [node for node in miners if counts[node] >= MIN_TICKETS]) >= MIN_MINERS:
        miners = large
    if len(supervisors) < MIN_SUPERVISORS or len(miners) < MIN_MINERS:
        return None
    return sorted(supervisors), sorted(miners[: min(compute_threshold(len(miners)), MAX_MINERS)])


def needs_new_term(tasks: Iterable[TaskRecord], tickets: list[Ticket], height: int) -> bool:
    """Whether the lead term depends on members who hold no ticket any more, and others could take over."""
    is_deserted = not can_mine(find_lead(tasks), {ticket.owner for ticket in tickets})
    return is_deserted and _draw_members(tickets, b"", height) is not None


def _draw_term(ledger: Ledger, seed: bytes) -> None:
    terms, drawn = list_terms(ledger.state), _draw_members(TICKETS.values(ledger.state), seed, ledger.height)
    # A DKG that is under way gets its time. Otherwise one absent holder would keep any term from starting.
    if drawn is None or any(term.dkg_round for term in terms):
        return
    supervisors, miners, lead = tuple(drawn[0]), tuple(drawn[1]), find_lead(terms)
    # A DKG is also a roll call, which finds holders who have gone. The smallest committee can spare none.
    keeps_key = supervisors == lead.standing_supervisors and len(supervisors) == MIN_SUPERVISORS
    if keeps_key and miners == lead.terms.miners:
        return
    task_id, definition = ledger.genesis.name_term(seed), replace(lead.terms.definition, miners=len(miners))
    assignment = replace(lead.terms, task=task_id, definition=definition, seed=seed, miners=miners)
    term = TaskRecord(
        task_id, b"", 0, definition, "keying", Term(len(supervisors), ledger.height), (), assignment
    )
    if keeps_key:
        term = replace(term, phase="training", ceremonies=lead.ceremonies, committees=lead.committees)
        ledger.save_task(term)
    else:
        ledger.save_task(open_dkg_round(ledger, term, supervisors))


def _drop_defaulters(ledger: Ledger, term: TaskRecord, dkg_round: DkgRound) -> None:
    """Try the DKG again with the rest. A new draw would give a stranger a second chance for nothing.

    A silent holder's tickets are refunded, so that it is not drawn again unless it comes back and buys more.
    """
    silent, false_dealers = list_defaulters(dkg_round)
    unfined = set(false_dealers)
    for ticket in TICKETS.values(ledger.state):
        if ticket.role == "supervisor" and ticket.owner in (*silent, *false_dealers):
            end_ticket(ledger, ticket, 100 if ticket.owner in unfined else 0)
            unfined.discard(ticket.owner)
    rest = tuple(node for node in dkg_round.members if node not in (*silent, *false_dealers))
    term = replace(term, dkg_round=None, failed_ceremonies=term.failed_ceremonies + 1)
    if len(rest) >= max(compute_threshold(term.supervisors), MIN_SUPERVISORS):
        ledger.save_task(open_dkg_round(ledger, term, rest))
    else:
        close_task(ledger, replace(term, outcome="expired"), ())


def _retire_terms(ledger: Ledger, notarising: set[bytes]) -> None:
    """Keep the newest term, and the last two that have mined. A retired one closes once no task needs it."""
    terms = list_terms(ledger.state)
    serving = list_serving(terms)
    proven = sorted((it for it in serving if it.blocks), key=lambda it: (it.progress_ms, it.term.height))
    kept = {term.id for term in (*proven[-_PROVEN_TERMS:], serving[-1])}
    for term in terms:
        if term.id in kept or term.dkg_round:
            continue
        if term.id not in notarising:
            close_task(ledger, term, ())
        elif not term.term.is_retired:
            ledger.save_task(replace(term, order=replace(term.term, is_retired=True)))
