"""Summonses: how absence can cost a stake without anyone's word being taken for it.

A task's supervisors may call any node absent, so the ledger only holds its stake back. A node that is there
answers on the chain, where no committee can stop it.
"""

from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import SUMMONSES
from chain.ledger.types.records import Summons
from chain.ledger.types.task_record import TaskRecord, TaskSeat


def is_summoned(seat: TaskSeat) -> bool:
    return seat.offence in ("absence", "flapping") and not seat.forfeit_percent


def summon_absentees(ledger: Ledger, task: TaskRecord) -> int:
    """Returns the stakes held back. This waits for the close, or a faker could leave before its verdict."""
    seats = [seat for seat in task.seats if is_summoned(seat) and seat.stake_atoms]
    deadline_ms = ledger.head.clock_ms + ledger.params.pause_timeout_ms
    for seat in seats:
        SUMMONSES.put(
            ledger.state, seat.node + task.id, Summons(task.id, seat.node, seat.stake_atoms, deadline_ms)
        )
    return sum(seat.stake_atoms for seat in seats)


def process_answer(ledger: Ledger, node: bytes, task: bytes) -> None:
    summons = SUMMONSES.get(ledger.state, node + task)
    if summons is None:
        raise Invalid(Reason.NOT_ASKED, "there is no such summons")
    SUMMONSES.delete(ledger.state, node + task)
    ledger.refund(node, summons.stake_atoms, hash_of("summons", task))


def advance_summonses(ledger: Ledger) -> None:
    for summons in SUMMONSES.values(ledger.state):
        if ledger.head.clock_ms >= summons.deadline_ms:
            SUMMONSES.delete(ledger.state, summons.node + summons.task)
            ledger.change_supply(-summons.stake_atoms)
