"""Draws under version 1 of the rules: held tickets, and the orphaned definition block."""

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.errors import Reason
from chain.ledger.types import transactions as tx
from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, EVALUATORS, MINERS, SUPERVISORS, VERIFIERS, list_ids
from tests.chain.ledger.kit import FIRST_RELEASE, Chain
from tests.chain.ledger.steps import FEE, WORKERS, buy, join


@pytest.fixture
def chain() -> Chain:
    chain = Chain(rulebook=FIRST_RELEASE)
    chain.mine()
    return chain


def test_the_seed_is_the_hash_of_the_definition_block(chain):
    task = steps.post(chain)
    assert (chain.height, chain.task(task).draw.seed.hash) == (2, chain.head.tip.hash)


def test_an_application_holds_its_ticket_until_a_revocation_returns_it_with_the_whole_fee():
    chain, task = steps.bring_task_to("recruiting", rulebook=FIRST_RELEASE)
    (ticket,) = chain.tickets(MINERS[0])
    steps.seat(chain, task, MINERS[:1])
    assert chain.tickets(MINERS[0]) == []
    chain.mine(chain.sign(CLIENT, tx.RevokeTask(task), outputs=[tx.Output(CLIENT.node, FEE)]))
    assert [(it.id, it.stake_atoms) for it in chain.tickets(MINERS[0])] == [(ticket.id, steps.STAKE)]


def test_a_holder_is_blamed_even_for_a_draw_that_could_not_fill():
    chain = Chain(rulebook=FIRST_RELEASE, draw_expiry_ms=8_000)
    chain.mine(buy(chain, MINERS[2], "miner"))
    task = steps.post(chain)
    chain.run_clock_to(chain.head.clock_ms + 8_000)
    assert (chain.task(task).phase, chain.tickets(MINERS[2])) == ("settling", [])
    assert steps.charge(chain, task) == {CLIENT: FEE}


def test_auditors_have_no_seats_and_keep_their_tickets():
    chain, task = steps.bring_task_to("keying", rulebook=FIRST_RELEASE, verifiers=VERIFIERS)
    assert chain.task(task).terms.auditors == tuple(list_ids(VERIFIERS))
    assert (chain.task(task).list_seated("verifier"), len(chain.tickets(VERIFIERS[0]))) == ([], 1)


@pytest.mark.parametrize(("free_ms", "tickets"), [(3_999, 1), (4_000, 0)])
def test_a_holder_is_not_blamed_for_a_ticket_that_another_draw_held_past_half_time(free_ms, tickets):
    chain, first = steps.bring_task_to("recruiting", rulebook=FIRST_RELEASE, draw_expiry_ms=8_000)
    opened_ms = chain.head.clock_ms
    steps.seat(chain, first, WORKERS[:1])
    chain.run_clock_to(opened_ms + free_ms - 1_000)
    second = steps.post(chain)
    chain.run_clock_to(opened_ms + 8_000)
    assert len(chain.tickets(MINERS[0])) == 1
    chain.run_clock_to(opened_ms + 8_000 + free_ms)
    assert (chain.task(second).outcome, len(chain.tickets(MINERS[0]))) == ("expired", tickets)


def orphan_a_task(gap_ms=999, **params):
    """Returns the chain that won, the one that lost, the task and the proof of the losing block."""
    chain = Chain(rulebook=FIRST_RELEASE, **params)
    chain.mine(*steps.buy_all(chain, miners=MINERS, count=2))
    lost, payment = chain.fork(), chain.pay(CLIENT, steps.order(), FEE)
    orphan = steps.prove_orphan(lost.mine(payment, gap_ms=gap_ms, miner=MINERS[1]), payment.id)
    chain.mine(payment)
    return chain, lost, payment.id, orphan


def test_a_task_keeps_its_session_when_its_definition_block_is_orphaned():
    chain, lost, task, orphan = orphan_a_task()
    holders = [*MINERS, *SUPERVISORS[:3]]
    steps.seat(lost, task, holders)
    chain.mine(buy(chain, EVALUATORS[3], "verifier"))
    chain.mine(*(join(chain, task, holder, orphan.header.hash, orphan) for holder in holders))
    assert chain.task(task).terms.session == lost.task(task).terms.session
    assert chain.task(task).terms.auditors == tuple(list_ids(VERIFIERS))


def test_the_oldest_seed_wins_when_both_could_fill_the_seats():
    chain, _, task, orphan = orphan_a_task()
    holders = [*MINERS, *SUPERVISORS[:3]]
    on_orphan = [join(chain, task, it, orphan.header.hash, orphan, chain.tickets(it)[1]) for it in holders]
    chain.mine(*(join(chain, task, holder) for holder in holders), *on_orphan)
    assert chain.task(task).terms.seed == orphan.header.hash


def test_those_who_alone_know_an_orphan_cannot_take_every_seat():
    chain, _, task, orphan = orphan_a_task()
    chain.run_clock_to(chain.head.clock_ms + 3_000)
    chain.mine(*(join(chain, task, worker, orphan.header.hash, orphan) for worker in WORKERS))
    assert chain.task(task).seats == ()
    chain.mine(*(join(chain, task, miner, orphan.header.hash) for miner in MINERS[3:]))
    assert chain.task(task).terms.seed == orphan.header.hash


def test_an_orphan_younger_than_the_definition_block_is_refused():
    """It would let in tickets that were bought after the task."""
    chain, _, task, orphan = orphan_a_task(gap_ms=1_001)
    assert chain.rejection(join(chain, task, MINERS[0], orphan.header.hash, orphan)) is Reason.WRONG_SEED


def test_the_definition_block_is_no_orphan_of_itself():
    chain, task = steps.bring_task_to("recruiting", rulebook=FIRST_RELEASE)
    own = steps.prove_orphan(chain.blocks[-1].block, task)
    assert chain.rejection(join(chain, task, MINERS[0], orphan=own)) is Reason.WRONG_SEED


@pytest.mark.parametrize(
    ("flaw", "reason"),
    [
        ({}, None),
        ({"is_lucky": False}, Reason.INSUFFICIENT_WORK),
        ({"signers": 1}, Reason.FALSE_BEACON),
        ({"header": {"bits": 0x207FFFFF}}, Reason.WRONG_TARGET),
        ({"header": {"parent": ZERO_HASH}}, Reason.UNKNOWN_PARENT),
        ({"header": {"height": 0}}, Reason.UNKNOWN_PARENT),
        ({"header": {"height": 99}}, Reason.UNKNOWN_PARENT),
        ({"header": {"merkle_root": ZERO_HASH}}, Reason.BAD_MERKLE_ROOT),
        ({"gap_ms": 0}, Reason.TIME_TOO_EARLY),
    ],
)
def test_orphan_proofs(chain, flaw, reason):
    chain.mine(buy(chain, MINERS[0], "miner"))
    payment = chain.pay(CLIENT, steps.order(), FEE)
    orphan = steps.prove_orphan(chain.next_block(payment, **{"gap_ms": 500, **flaw}), payment.id)
    chain.mine(payment)
    assert chain.rejection(join(chain, payment.id, MINERS[0], orphan.header.hash, orphan)) is reason


def test_an_application_carries_no_junk_for_free():
    chain, _, task, orphan = orphan_a_task()
    first = join(chain, task, MINERS[0], orphan.header.hash, orphan)
    junk = join(chain, task, MINERS[1], orphan.header.hash, replace(orphan, transaction_count=0))
    assert chain.rejection(first, junk) is Reason.BAD_MERKLE_ROOT
    assert chain.rejection(join(chain, task, MINERS[1], orphan=orphan)) is Reason.WRONG_SEED


def test_an_orphan_must_come_from_a_task_with_workers():
    chain, _, task, orphan = orphan_a_task()
    for mined_for, reason in [(ZERO_HASH, Reason.UNKNOWN_TASK), (task, Reason.WRONG_PHASE)]:
        false = replace(orphan, work=replace(orphan.work, task=mined_for))
        assert chain.rejection(join(chain, task, MINERS[0], orphan.header.hash, false)) is reason


def test_a_later_draw_cannot_run_on_an_orphan():
    chain, _, task, orphan = orphan_a_task()
    steps.seat(chain, task, [*MINERS, *SUPERVISORS[:3]])
    steps.run_dkg(chain, task)
    chain.mine(steps.record(chain, task, ending="trained"))
    assert chain.rejection(join(chain, task, EVALUATORS[0], orphan.header.hash, orphan)) is Reason.WRONG_SEED


def test_an_orphan_from_below_a_checkpoint_is_refused():
    chain, _, task, orphan = orphan_a_task(checkpoint_blocks=2, checkpoint_depth_blocks=1)
    chain.mine()
    late = join(chain, task, MINERS[0], orphan.header.hash, orphan)
    assert chain.rejection(late) is None
    chain.mine(*(chain.sign(it, tx.CheckpointVote(2, chain.head.checkpoint_poll.block)) for it in VERIFIERS))
    assert chain.rejection(late) is Reason.BELOW_CHECKPOINT


def test_an_orphan_may_be_a_child_of_the_checkpoint():
    chain, _, task, orphan = orphan_a_task(checkpoint_blocks=1, checkpoint_depth_blocks=1)
    chain.mine(*(chain.sign(it, tx.CheckpointVote(1, orphan.header.zero_nonce.parent)) for it in VERIFIERS))
    assert chain.head.checkpoint_height == 1
    assert chain.rejection(join(chain, task, MINERS[0], orphan.header.hash, orphan)) is None


def test_an_orphan_may_be_a_child_of_the_genesis_block():
    """Its proof holds, though no ticket was live so early."""
    chain = Chain(rulebook=FIRST_RELEASE)
    payment = chain.pay(CLIENT, steps.order(), FEE)
    orphan = steps.prove_orphan(chain.next_block(payment, gap_ms=500), payment.id)
    chain.mine(buy(chain, MINERS[0], "miner"), payment)
    application = join(chain, payment.id, MINERS[0], orphan.header.hash, orphan)
    assert chain.rejection(application) is Reason.TICKET_NOT_LIVE
