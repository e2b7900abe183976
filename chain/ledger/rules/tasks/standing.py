"""The standing task, which no client posts. It keeps blocks coming while no other task trains."""

from chain.ledger.types.genesis import Genesis
from chain.ledger.types.task_record import TaskRecord
from chain.task.spec.assignment import Assignment


def make_standing_task(genesis: Genesis, standing: Assignment) -> TaskRecord:
    """The standing task trains from the start, since the genesis block has its workers and their DKG."""
    return TaskRecord(
        id=standing.task,
        client=b"",
        fee_atoms=0,
        definition=standing.definition,
        phase="training",
        order=len(genesis.standing_committee.members),
        assignment=standing,
        ceremonies=(genesis.standing_dkg_round,),
        committees=(genesis.standing_committee,),
    )
