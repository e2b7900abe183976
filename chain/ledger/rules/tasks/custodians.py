"""Drawing a task's custodians, with whom its client may leave the test rows.

A custodian has no seat, stake or pay, and its ticket stays in the pool. So it may still become an evaluator.
"""

from chain.crypto.hashes import hash_of
from chain.ledger.rules.tickets import list_live, takes_task
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import TICKETS
from chain.ledger.types.task_record import MAX_CUSTODIANS, DrawSeed, TaskRecord

# With fewer, one custodian alone could read the rows, or keep them from the evaluators.
MIN_CUSTODIANS = 3


def draw_custodians(ledger: Ledger, task: TaskRecord, seed: DrawSeed) -> tuple[bytes, ...]:
    """Each holder has a chance by its evaluators' tickets. One bought after the seed was known has none."""
    barred = {task.client, *(seat.node for seat in task.seats)}
    live = list_live(TICKETS.values(ledger.state), "evaluator", seed.height)
    tickets = [it for it in live if it.owner not in barred and takes_task(ledger.state, it, task)]
    tickets.sort(key=lambda ticket: hash_of("custodian", task.id, seed.hash, ticket.id))
    holders = list(dict.fromkeys(ticket.owner for ticket in tickets))[:MAX_CUSTODIANS]
    return tuple(sorted(holders)) if len(holders) >= MIN_CUSTODIANS else ()
