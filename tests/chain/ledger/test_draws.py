"""Selection, seats, seeds and no-shows."""

from collections import Counter
from fractions import Fraction

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.bls import vrf_output
from chain.crypto.hashes import hash_of
from chain.errors import Reason
from chain.params import COIN, LOCAL
from chain.task.spec.selection import MAX_DRAW, Preferences, compute_squared_similarity, is_selected
from tests.chain.ledger import steps
from tests.chain.ledger.cast import CLIENT, EVALUATORS, KEYS, MINERS, SUPERVISORS, VERIFIERS
from tests.chain.ledger.kit import Chain
from tests.chain.ledger.steps import BURN, FEE, WORKERS, buy, join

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
    assert chain.rejection(honest, join(chain, other_task, miner)) is None


def test_the_seed_is_the_beacon_of_the_block_after_the_payment(chain):
    chain.mine(buy(chain, MINERS[0], "miner"))
    payment = chain.pay(CLIENT, steps.order(), FEE)
    early = join(chain, payment.id, MINERS[0], seed=chain.head.tip.hash)
    assert chain.rejection(payment, early) is Reason.WRONG_PHASE
    chain.mine(payment)
    assert (chain.task(payment.id).draw.seed, chain.rejection(early)) == (None, Reason.WRONG_PHASE)
    block = chain.mine()
    seed = chain.task(payment.id).draw.seed
    assert (seed.hash, seed.height) == (hash_of("seed", payment.id, block.header.beacon), block.height)


def test_an_orphaned_block_gives_no_seed(chain):
    chain.mine(buy(chain, MINERS[0], "miner"))
    payment = chain.pay(CLIENT, steps.order(), FEE)
    orphan = steps.prove_orphan(chain.next_block(payment, gap_ms=500), payment.id)
    assert steps.post(chain) == payment.id
    for seed in (orphan.header.hash, None):
        assert chain.rejection(join(chain, payment.id, MINERS[0], seed, orphan)) is Reason.WRONG_SEED


def test_a_proof_for_one_task_is_none_for_another_with_the_same_beacon():
    chain = Chain()
    chain.mine(*steps.buy_all(chain))
    first, second = (chain.pay(CLIENT, steps.order(), FEE, coin=coin) for coin in (0, 1))
    chain.mine(first, second)
    chain.mine()
    payload = replace(join(chain, first.id, MINERS[0]).body.payload, task=second.id)
    assert chain.rejection(chain.sign(MINERS[0], payload)) is Reason.WRONG_SEED
    reseeded = replace(payload, seed=chain.task(second.id).draw.seed.hash)
    assert chain.rejection(chain.sign(MINERS[0], reseeded)) is Reason.BAD_VRF


def test_a_selected_holder_who_stays_away_loses_a_tenth_of_one_ticket():
    chain, task = steps.bring_task_to("recruiting", tickets=2, draw_expiry_ms=8_000)
    absentee = MINERS[2]
    steps.seat(chain, task, [worker for worker in WORKERS if worker is not absentee])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 8_000)
    assert [len(chain.tickets(worker)) for worker in WORKERS] == [2, 2, 1, 2, 2, 2]
    assert (chain.balance(absentee), chain.head.forfeit_atoms) == (9_989 * COIN, COIN)
    assert steps.charge(chain, task) == {CLIENT: FEE - BURN}


@pytest.mark.parametrize(("expiry_ms", "tickets"), [(23_999, 1), (24_000, 0)])
def test_a_holder_is_blamed_only_if_its_selection_was_certain_for_half_of_the_draw(expiry_ms, tickets):
    """A ticket for the wrong hardware is certain from round 4 on, and a round takes 3 seconds."""
    chain = Chain(draw_expiry_ms=expiry_ms)
    chain.mine(buy(chain, MINERS[2], "miner", 1, CPU), *steps.buy_all(chain, miners=MINERS[:2]))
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


def test_nobody_is_blamed_for_a_draw_that_could_not_fill():
    chain = Chain(draw_expiry_ms=8_000)
    chain.mine(*steps.buy_all(chain, miners=MINERS[:2]))
    task = steps.post(chain)
    chain.run_clock_to(chain.head.clock_ms + 8_000)
    assert chain.task(task).outcome == "expired"
    assert [len(chain.tickets(holder)) for holder in (*MINERS[:2], *SUPERVISORS[:3])] == [1] * 5


def list_applicants(chain, task):
    return [KEYS[it.ticket.owner] for it in chain.task(task).draw.applications]


def test_an_application_lapses_when_its_ticket_wins_elsewhere_and_its_holder_may_apply_again():
    chain, first = steps.bring_task_to("recruiting", tickets=2)
    second = steps.post(chain)
    steps.seat(chain, first, MINERS[:1])
    assert (list_applicants(chain, first), len(chain.tickets(MINERS[0]))) == ([MINERS[0]], 2)
    steps.seat(chain, second, WORKERS)
    chain.mine()
    assert (chain.task(second).phase, list_applicants(chain, first)) == ("keying", [])
    steps.seat(chain, first, WORKERS)
    assert (chain.task(first).phase, chain.tickets(MINERS[0])) == ("keying", [])


def test_a_ticket_that_would_win_two_seats_in_one_block_gets_one():
    chain, first = steps.bring_task_to("recruiting")
    second = steps.post(chain)
    chain.mine(*(join(chain, task, worker) for task in (first, second) for worker in WORKERS))
    assert [chain.task(task).phase for task in sorted([first, second])] == ["keying", "recruiting"]


@pytest.mark.parametrize(("left_ms", "tickets"), [(2_000, 1), (8_000, 0)])
def test_a_holder_is_not_blamed_if_its_application_lapsed_past_half_time(left_ms, tickets):
    chain, first = steps.bring_task_to("recruiting", tickets=2, draw_expiry_ms=12_000)
    expiry_ms = chain.head.clock_ms + 12_000
    steps.seat(chain, first, WORKERS[1:])
    chain.run_clock_to(expiry_ms - left_ms - 3_000)
    steps.seat(chain, steps.post(chain), WORKERS)
    chain.run_clock_to(expiry_ms)
    assert chain.task(first).outcome == "expired"
    # The first miner never applied.
    assert [len(chain.tickets(miner)) for miner in MINERS[:3]] == [0, tickets, tickets]
