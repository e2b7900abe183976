"""Selection, seats, no-shows and the orphaned definition block."""

from collections import Counter
from fractions import Fraction

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.bls import vrf_output
from chain.errors import Reason
from chain.ledger.types import transactions as tx
from chain.params import COIN, LOCAL
from chain.task.spec.selection import MAX_DRAW, Preferences, compute_squared_similarity, is_selected
from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, EVALUATORS, KEYS, MINERS, SUPERVISORS, VERIFIERS, list_ids
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import FEE, WORKERS, buy, join

CPU, GPU = Preferences(cpu_or_gpu=(1, 0)), Preferences(cpu_or_gpu=(0, 1))


def test_similarity_is_the_cosine_over_shared_facets():
    task = Preferences((1, 15), (15, 1))
    assert compute_squared_similarity(CPU, task) == Fraction(1, 226)
    assert compute_squared_similarity(GPU, task) == Fraction(225, 226)
    assert compute_squared_similarity(Preferences((0, 1), (0, 1)), task) == Fraction(16 * 16, 2 * 452)
    assert compute_squared_similarity(Preferences(), task) == 1


def test_the_bar_halves_with_each_round():
    params, edge = replace(LOCAL, selection_weight_percent=100), MAX_DRAW // 5
    assert is_selected(params, Fraction(1, 25), edge, 0)
    assert not is_selected(params, Fraction(1, 25), edge + 1, 0)
    assert is_selected(params, Fraction(1, 25), 2 * edge, 1)
    assert not is_selected(params, Fraction(1, 25), 2 * edge + 1, 1)


@pytest.mark.parametrize(("hardware", "fitting"), [("cpu", MINERS[:3]), ("gpu", MINERS[3:])])
def test_hardware_preferences_steer_selection(hardware, fitting):
    start, seats, refusals = Chain(), Counter(), set()
    holders = [buy(start, miner, "miner", 1, CPU if miner in MINERS[:3] else GPU) for miner in MINERS]
    start.mine(*holders, *steps.buy_all(start, miners=()))
    for attempt in range(10):
        chain = start.fork()
        task = steps.post(chain, steps.order(FEE + attempt, hardware=hardware))
        joins = {
            it: chain.rejection(it) for it in (join(chain, task, it) for it in [*MINERS, *SUPERVISORS[:3]])
        }
        chain.mine(*(it for it, reason in joins.items() if reason is None), gap_ms=3_000)
        seats.update(KEYS[node] in fitting for node in chain.task(task).list_seated("miner"))
        refusals.update((KEYS[it.signer] in fitting, reason) for it, reason in joins.items() if reason)
    assert seats.total() == 30
    assert seats[True] >= 27
    assert refusals == {(False, Reason.NOT_SELECTED)}


def test_a_late_round_seats_other_hardware():
    chain = Chain()
    chain.mine(*(buy(chain, it, "miner", 1, CPU) for it in MINERS[:3]), *steps.buy_all(chain, miners=()))
    task = steps.post(chain, steps.order(hardware="gpu"))
    chain.run_clock_to(chain.head.clock_ms + 4 * 3_000)
    steps.seat(chain, task, WORKERS)
    assert chain.task(task).phase == "keying"


def test_the_lowest_outputs_win_and_the_others_keep_their_tickets():
    chain = Chain()
    chain.mine(*steps.buy_all(chain, miners=MINERS))
    task = steps.post(chain)
    joins = [join(chain, task, holder) for holder in [*MINERS, *SUPERVISORS[:3]]]
    chain.mine(*joins[1:])
    assert chain.task(task).seats == ()  # The first round waits for the last holder.
    chain.mine(joins[0])
    ranked = [it.signer for it in sorted(joins[:6], key=lambda it: vrf_output(it.body.payload.vrf_proof))]
    assert chain.task(task).terms.miners == tuple(sorted(ranked[:3]))
    assert [len(chain.tickets(KEYS[node])) for node in ranked] == [0, 0, 0, 1, 1, 1]
    assert chain.rejection(next(it for it in joins if it.signer == ranked[-1])) is Reason.WRONG_PHASE


def test_the_first_round_waits_for_a_silent_holder_from_the_opening_of_the_draw():
    chain = Chain()
    chain.mine(*steps.buy_all(chain, miners=MINERS[:4]))
    task = steps.post(chain)
    end_ms = chain.head.clock_ms + 3_000
    chain.mine()
    steps.seat(chain, task, WORKERS)
    chain.run_clock_to(end_ms - 1)
    assert chain.task(task).phase == "recruiting"
    chain.mine(gap_ms=1)
    assert chain.task(task).phase == "keying"


def test_a_worker_never_audits_its_own_task():
    chain = Chain()
    chain.mine(*steps.buy_all(chain))
    chain.mine(buy(chain, MINERS[0], "verifier"), buy(chain, MINERS[3], "verifier"))
    task = steps.post(chain)
    ticket = next(it for it in chain.tickets(MINERS[0]) if it.role == "miner")
    chain.mine(join(chain, task, MINERS[0], ticket=ticket), *(join(chain, task, it) for it in WORKERS[1:]))
    assert {KEYS[node] for node in chain.task(task).terms.auditors} - set(VERIFIERS) == {MINERS[3]}


def test_applications():
    chain = Chain()
    chain.mine(*steps.buy_all(chain, count=2), buy(chain, CLIENT, "miner"))
    task, other_task, miner = steps.post(chain), steps.post(chain), MINERS[0]
    honest, second_ticket = join(chain, task, miner), chain.tickets(miner)[1]
    payload = honest.body.payload
    for false, reason in [
        (chain.sign(MINERS[1], payload), Reason.UNKNOWN_TICKET),
        (chain.sign(miner, replace(payload, ticket=second_ticket.id)), Reason.BAD_VRF),
        (chain.sign(miner, replace(payload, task=other_task)), Reason.WRONG_SEED),
        (chain.sign(miner, replace(payload, task=ZERO_HASH)), Reason.UNKNOWN_TASK),
        (join(chain, task, miner, seed=ZERO_HASH), Reason.WRONG_SEED),
        (join(chain, task, EVALUATORS[0]), Reason.NOT_ASKED),
        (join(chain, task, CLIENT), Reason.DUPLICATE),
    ]:
        assert chain.rejection(false) is reason
    assert chain.rejection(honest, join(chain, task, miner, ticket=second_ticket)) is Reason.DUPLICATE
    assert chain.rejection(honest, join(chain, other_task, miner)) is Reason.UNKNOWN_TICKET


def test_nobody_applies_in_the_block_that_gives_the_seed(chain):
    chain.mine(buy(chain, MINERS[0], "miner"))
    payment = chain.pay(CLIENT, steps.order(), FEE)
    early = join(chain, payment.id, MINERS[0], seed=chain.head.tip.hash)
    assert chain.rejection(payment, early) is Reason.WRONG_PHASE


def test_a_proof_for_one_task_is_none_for_another_in_the_same_block():
    chain = Chain()
    chain.mine(*steps.buy_all(chain))
    first, second = (chain.pay(CLIENT, steps.order(), FEE, coin=coin) for coin in (0, 1))
    chain.mine(first, second)
    payload = join(chain, first.id, MINERS[0]).body.payload
    assert chain.rejection(chain.sign(MINERS[0], replace(payload, task=second.id))) is Reason.BAD_VRF


def test_a_selected_holder_who_stays_away_loses_a_tenth_of_one_ticket():
    chain, task = steps.bring_task_to("recruiting", tickets=2, draw_expiry_ms=8_000)
    absentee = MINERS[2]
    steps.seat(chain, task, [worker for worker in WORKERS if worker is not absentee])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 8_000)
    assert [len(chain.tickets(worker)) for worker in WORKERS] == [2, 2, 1, 2, 2, 2]
    assert (chain.balance(absentee), chain.head.forfeit_atoms) == (9_989 * COIN, COIN)
    assert steps.charge(chain, task) == {CLIENT: FEE}


@pytest.mark.parametrize(("expiry_ms", "tickets"), [(23_999, 1), (24_000, 0)])
def test_a_holder_is_blamed_only_if_its_selection_was_certain_for_half_of_the_draw(expiry_ms, tickets):
    """A ticket for the wrong hardware is certain from round 4 on, and a round takes 3 seconds."""
    chain = Chain(draw_expiry_ms=expiry_ms)
    chain.mine(buy(chain, MINERS[2], "miner", 1, CPU))
    task = steps.post(chain, steps.order(hardware="gpu"))
    chain.run_clock_to(chain.head.clock_ms + expiry_ms)
    assert (chain.task(task).outcome, len(chain.tickets(MINERS[2]))) == ("expired", tickets)


def test_a_holder_is_not_blamed_if_its_role_had_enough_applicants():
    chain = Chain(draw_expiry_ms=8_000)
    chain.mine(*steps.buy_all(chain, miners=MINERS[:4]))
    task = steps.post(chain)
    steps.seat(chain, task, [*MINERS[:3], *SUPERVISORS[:2]])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 8_000)
    assert [len(chain.tickets(silent)) for silent in (MINERS[3], SUPERVISORS[2])] == [1, 0]


@pytest.mark.parametrize(("free_ms", "tickets"), [(3_999, 1), (4_000, 0)])
def test_a_holder_is_not_blamed_for_a_ticket_that_another_draw_held_past_half_time(free_ms, tickets):
    chain, first = steps.bring_task_to("recruiting", draw_expiry_ms=8_000)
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
    chain = Chain(**params)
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
    chain, task = steps.bring_task_to("recruiting")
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
    chain = Chain()
    payment = chain.pay(CLIENT, steps.order(), FEE)
    orphan = steps.prove_orphan(chain.next_block(payment, gap_ms=500), payment.id)
    chain.mine(buy(chain, MINERS[0], "miner"), payment)
    application = join(chain, payment.id, MINERS[0], orphan.header.hash, orphan)
    assert chain.rejection(application) is Reason.TICKET_NOT_LIVE
