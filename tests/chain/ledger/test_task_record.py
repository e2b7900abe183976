"""Who has a part in a task, and which penalty a seat keeps."""

import pytest

from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, KEYS, MINERS, SUPERVISORS, VERIFIERS


def list_parties(task):
    return {keys for node, keys in KEYS.items() if task.is_party(node)}


def test_a_tasks_parties_are_its_client_its_auditors_and_those_seated_so_far():
    chain, task = steps.bring_task_to("recruiting")
    assert list_parties(chain.task(task)) == {CLIENT}
    steps.seat(chain, task, steps.WORKERS)
    assert list_parties(chain.task(task)) == {CLIENT, *VERIFIERS, *steps.WORKERS}


def test_the_standing_tasks_parties_hold_no_seats(chain):
    standing = chain.task(chain.genesis.standing.task)
    assert standing.seats == ()
    assert list_parties(standing) == {*MINERS[:2], *SUPERVISORS[:3]}


@pytest.mark.parametrize(("percent", "kept"), [(9, (10, "first")), (10, (10, "first")), (11, (11, "second"))])
def test_a_seat_keeps_its_heaviest_penalty(percent, kept):
    chain, task = steps.bring_task_to("keying")
    node = MINERS[0].node
    seats = chain.task(task).penalise(node, 10, "first").penalise(node, percent, "second").seats
    assert {seat.node: (seat.forfeit_percent, seat.offence) for seat in seats if seat.offence} == {node: kept}
