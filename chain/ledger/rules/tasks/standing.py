"""The standing task, which no client posts. It keeps blocks coming while no other task trains.

It runs in *terms*. Each has its own members and its own record, and the genesis block has the first.
`succession.py` draws the others.
"""

from collections.abc import Container, Iterable

from chain.crypto.threshold import compute_threshold
from chain.ledger.state.tables import OPEN_TASKS
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.task_record import TaskRecord
from chain.storage import ReadableStore


def make_first_term(genesis: Genesis) -> TaskRecord:
    """It trains from the start, since the genesis block has its workers and their DKG."""
    return TaskRecord(
        id=genesis.standing.task,
        client=b"",
        fee_atoms=0,
        definition=genesis.standing.definition,
        phase="training",
        order=len(genesis.standing_committee.members),
        assignment=genesis.standing,
        ceremonies=(genesis.standing_dkg_round,),
        committees=(genesis.standing_committee,),
    )


def list_terms(state: ReadableStore) -> list[TaskRecord]:
    return [task for task in OPEN_TASKS.values(state) if task.is_standing]


def list_serving(tasks: Iterable[TaskRecord]) -> list[TaskRecord]:
    """Those of the tasks that are terms which may mine, oldest first. A chain always has one."""
    terms = (it for it in tasks if it.is_standing and it.phase == "training" and not it.term.is_retired)
    return sorted(terms, key=lambda task: task.term.height)


def find_lead(tasks: Iterable[TaskRecord]) -> TaskRecord:
    """The serving term that last showed a sign of life. New tasks get its supervisors as their notaries."""
    return max(list_serving(tasks), key=lambda task: (task.progress_ms, task.term.height))


def can_notarise(term: TaskRecord, present: Container[bytes]) -> bool:
    """Whether a term's supervisors could sign if only these nodes were there."""
    members = term.standing_supervisors
    return sum(node in present for node in members) >= compute_threshold(len(members))


def can_mine(term: TaskRecord, present: Container[bytes]) -> bool:
    return can_notarise(term, present) and any(node in present for node in term.terms.miners)
