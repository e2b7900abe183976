"""What the chain learns while a task trains: history, mismatches, recruits, reports and pauses."""

import pytest
from msgspec.structs import replace

from chain.crypto.signed import sign
from chain.errors import Reason
from chain.ledger.rules.tasks.training import count_vacancies
from chain.ledger.types import transactions as tx
from chain.task.history.task_state import LivenessRecord, MinerRecord
from chain.task.history.work_log import WorkLog
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    BOB,
    CLIENT,
    MINERS,
    SUPERVISORS,
    VERIFIERS,
    find_group_key,
    list_ids,
    sign_as_committee,
    sign_as_notaries,
)
from tests.chain.ledger.steps import BURN, FEE, STAKE, WORKERS, record


@pytest.fixture(scope="module")
def started():
    timeouts = {"stall_timeout_ms": 12_000, "pause_timeout_ms": 20_000, "step_timeout_ms": 6_000}
    return steps.bring_task_to("training", draw_expiry_ms=8_000, max_pauses=2, **timeouts)


@pytest.fixture
def training(started):
    return started[0].fork(), started[1]


def test_message_history(training):
    chain, task = training
    honest = record(chain, task, number=5)
    seal, standing = honest.body.payload.seal, record(chain, chain.genesis.standing.task).body.payload.seal
    assert chain.rejection(honest, record(chain, task, number=6)) is None
    assert chain.rejection(honest, honest) is Reason.DUPLICATE
    assert chain.rejection(honest, record(chain, task, number=4)) is Reason.DUPLICATE
    for signer, false, reason in [
        (MINERS[3], seal, Reason.NOT_A_MEMBER),
        *((party, seal, None) for party in (MINERS[0], VERIFIERS[0], CLIENT)),
        (SUPERVISORS[0], replace(seal, header=standing.header, beacon=standing.beacon), Reason.WRONG_SESSION),
        (SUPERVISORS[0], steps.seal(chain, task, replace(seal.task_state, work=0)), Reason.BAD_SLOT),
        (SUPERVISORS[0], replace(seal, beacon=standing.beacon), Reason.FALSE_BEACON),
        (SUPERVISORS[0], replace(seal, header=replace(seal.header, committee=1)), Reason.FALSE_BEACON),
        (
            SUPERVISORS[0],
            replace(seal, task_state=replace(seal.task_state, ending="trained")),
            Reason.BAD_SLOT,
        ),
    ]:
        assert chain.rejection(chain.sign(signer, tx.MessageHistory(task, false))) is reason


def test_a_seal_takes_both_the_committee_and_the_notaries(training):
    chain, task = training
    seal, ceremony = record(chain, task).body.payload.seal, chain.task(task).ceremonies[0]
    own = sign_as_committee(ceremony, seal.header.hash)
    notaries = sign_as_notaries(chain.genesis.standing_dkg_round, find_group_key(ceremony), seal.header.hash)
    for beacon in (own, notaries):
        alone = tx.MessageHistory(task, replace(seal, beacon=beacon))
        assert chain.rejection(chain.sign(SUPERVISORS[0], alone)) is Reason.FALSE_BEACON


def test_no_more_work_can_be_unchecked_than_is_recorded(training):
    chain, task = training
    assert chain.rejection(record(chain, task, (1, 2, 3), log={"unchecked": (1, 2, 3)})) is None
    assert chain.rejection(record(chain, task, (1, 2, 3), log={"unchecked": (1, 2, 3, 1)})) is Reason.BAD_SLOT


def test_the_standing_task_takes_no_seal_with_a_work_log(training):
    chain, _ = training
    logged = record(chain, chain.genesis.standing.task, work=WorkLog((), step_limit=1))
    assert chain.rejection(logged) is Reason.BAD_SLOT


def test_a_seal_cannot_take_back_recorded_work(training):
    chain, task = training
    chain.mine(record(chain, task, (5, 5, 5)))
    members = chain.task(task).history.task_state.members
    assert chain.rejection(record(chain, task, (5, 5, 5))) is None
    assert chain.rejection(record(chain, task, members=(*members, MinerRecord(BOB.node)))) is None
    assert chain.rejection(record(chain, task, (9, 9, 4))) is Reason.BAD_SLOT
    for false in (members[:2], members[::-1]):
        assert chain.rejection(record(chain, task, members=false)) is Reason.BAD_SLOT


def test_a_seal_dismisses_but_takes_no_stake(training):
    chain, task = training
    gone = (LivenessRecord(SUPERVISORS[2].node, offence="equivocation"),)
    chain.mine(record(chain, task, offences=("", "broken_rule", "false_iteration"), liveness_records=gone))
    assert chain.task(task).list_workers() == list_ids([MINERS[0], *SUPERVISORS[:2]])
    assert {seat.forfeit_percent for seat in chain.task(task).seats} == {0}


def test_a_task_that_stalls_closes_by_itself(training):
    chain, task = training
    chain.mine(record(chain, task, (0, 0, 0)))
    chain.run_clock_to(chain.task(task).progress_ms + 11_999)
    assert chain.task(task).phase == "training"
    chain.mine(gap_ms=1)
    assert (chain.task(task).phase, chain.task(task).outcome) == ("closed", "stalled")
    assert steps.charge(chain, task) == {**dict.fromkeys(WORKERS, STAKE), CLIENT: FEE - BURN}


def test_a_complaint_about_the_data_ends_the_task_and_pays_nobody(training):
    chain, task = training
    first, second = (chain.sign(supervisor, tx.DataMismatch(task)) for supervisor in SUPERVISORS[:2])
    assert chain.rejection(chain.sign(MINERS[0], tx.DataMismatch(task))) is Reason.NOT_A_MEMBER
    assert chain.rejection(record(chain, task), first) is Reason.WRONG_PHASE
    chain.mine(first)
    assert chain.rejection(first) is Reason.DUPLICATE
    chain.mine(second)
    assert steps.charge(chain, task) == {**dict.fromkeys(WORKERS, STAKE), CLIENT: FEE - BURN}


def recruit(chain, task, role, draws=0, signer=SUPERVISORS[0]):
    return chain.sign(signer, tx.RecruitWorkerNode(task, role, draws))


def test_a_convicted_miner_mines_no_more_and_is_replaced(training):
    chain, task = training
    assert chain.rejection(recruit(chain, task, "miner")) is Reason.NOT_ASKED
    chain.mine(
        record(chain, task, offences=("", "", "false_iteration")), steps.buy(chain, MINERS[3], "miner")
    )
    assert chain.rejection(chain.next_block(task=task, miner=MINERS[2])) is Reason.NOT_A_MEMBER
    assert chain.rejection(recruit(chain, task, "miner", signer=MINERS[0])) is Reason.NOT_A_MEMBER
    assert chain.rejection(recruit(chain, task, "evaluator")) is Reason.NOT_ASKED
    chain.mine(recruit(chain, task, "miner"))
    assert chain.rejection(recruit(chain, task, "miner", 1)) is Reason.DUPLICATE
    steps.seat(chain, task, [MINERS[3]])
    assert chain.task(task).list_seated("miner") == list_ids([*MINERS[:2], MINERS[3]])
    assert chain.rejection(recruit(chain, task, "miner")) is Reason.DUPLICATE
    assert chain.rejection(recruit(chain, task, "miner", 1)) is Reason.NOT_ASKED
    assert chain.rejection(chain.next_block(task=task, miner=MINERS[3])) is None


@pytest.mark.parametrize(("percent", "vacancies"), [(66, 0), (67, 1)])
def test_miners_are_recruited_once_too_small_a_share_is_left(training, percent, vacancies):
    chain, task = training
    two_of_three = chain.task(task).penalise(MINERS[0].node, 100, "absence")
    params = replace(chain.params, recruit_below_percent=percent)
    assert count_vacancies(params, two_of_three, "miner") == vacancies


def test_a_new_supervisor_brings_a_new_committee_and_the_old_one_retires_at_its_hand_over(training):
    chain, task = training
    gone = (LivenessRecord(SUPERVISORS[2].node, offence="absence"),)
    chain.mine(record(chain, task, liveness_records=gone), steps.buy(chain, SUPERVISORS[3], "supervisor"))
    chain.mine(recruit(chain, task, "supervisor"))
    steps.seat(chain, task, [SUPERVISORS[3]])
    assert chain.rejection(recruit(chain, task, "miner", 1)) is Reason.DUPLICATE
    steps.run_dkg(chain, task)
    old, new = chain.task(task).committees
    assert new.members == tuple(list_ids([*SUPERVISORS[:2], SUPERVISORS[3]]))
    assert new.group_key != old.group_key
    assert chain.rejection(chain.next_block(task=task)) is None

    def post_seal(committee):
        sealed = steps.seal(
            chain, task, steps.make_task_state(chain.task(task), committee=1), None, committee
        )
        return chain.sign(SUPERVISORS[0], tx.MessageHistory(task, sealed))

    chain.mine(post_seal(committee=0))
    assert chain.rejection(post_seal(committee=0)) is Reason.RETIRED_COMMITTEE
    assert chain.rejection(post_seal(committee=1)) is None


def test_training_goes_on_when_too_few_recruits_apply(training):
    chain, task = training
    chain.mine(record(chain, task, offences=("", "absence", "absence")), steps.buy(chain, MINERS[3], "miner"))
    chain.mine(recruit(chain, task, "miner"))
    steps.seat(chain, task, [MINERS[3]])
    chain.run_clock_to(chain.task(task).draw.opened_ms + 8_000)
    assert (chain.task(task).phase, len(chain.tickets(MINERS[3]))) == ("training", 1)
    assert chain.rejection(recruit(chain, task, "miner")) is Reason.DUPLICATE
    assert chain.rejection(recruit(chain, task, "miner", 1)) is None


def test_the_end_of_training_leaves_a_waiting_recruit_its_ticket(training):
    chain, task = training
    offences = ("", "absence", "absence")
    chain.mine(record(chain, task, offences=offences), steps.buy(chain, MINERS[3], "miner"))
    chain.mine(recruit(chain, task, "miner"))
    steps.seat(chain, task, [MINERS[3]])
    assert len(chain.task(task).draw.applications) == 1
    chain.mine(record(chain, task, offences=offences, ending="trained"))
    assert (chain.task(task).phase, len(chain.tickets(MINERS[3]))) == ("evaluating", 1)


def report(chain, block, claimant=MINERS[0], **changes):
    claim = replace(sign(claimant, chain.network, tx.BlockClaim(block.header, block.work)), **changes)
    return chain.sign(BOB, tx.ReportBlock(claim))


@pytest.mark.parametrize(
    "flaw", [{"is_lucky": False}, {"nonce_index": 64}, {"committed": b"z" * 32}, {"lag": 1}]
)
def test_a_bogus_block_costs_its_miner_the_stake(training, flaw):
    chain, task = training
    proof = report(chain, chain.next_block(task=task, **flaw))
    chain.mine(proof)
    seats = [(it.node, it.forfeit_percent, it.offence) for it in chain.task(task).seats if it.offence]
    assert seats == [(MINERS[0].node, 100, "invalid_block")]
    assert chain.rejection(proof) is Reason.NOT_A_MEMBER


def test_a_miner_who_was_dismissed_first_still_answers_for_its_bogus_block(training):
    chain, task = training
    proof = report(chain, chain.next_block(task=task, is_lucky=False))
    chain.mine(record(chain, task, offences=("absence", "", "")), proof)
    assert [(it.forfeit_percent, it.offence) for it in chain.task(task).seats if it.offence] == [
        (100, "invalid_block")
    ]


def test_an_honest_miner_cannot_be_framed(training):
    chain, task = training
    honest, bogus = chain.next_block(task=task), chain.next_block(task=task, is_lucky=False)
    other_fork = chain.next_block(task=task, header={"parent": b"p" * 32, "bits": 0x207FFFFF})
    assert chain.rejection(report(chain, honest)) is Reason.NO_CONFLICT
    assert chain.rejection(report(chain, other_fork)) is Reason.NO_CONFLICT
    # Another fork may have another committee.
    assert chain.rejection(report(chain, chain.next_block(task=task, signers=1))) is Reason.NO_CONFLICT
    assert chain.rejection(report(chain, bogus, BOB, signer=MINERS[0].node)) is Reason.BAD_SIGNATURE


def consider(chain, task, workers, kind=tx.ConsiderPause):
    return [chain.sign(it, kind(task, chain.task(task).pauses, chain.head.clock_ms)) for it in workers]


def switch(chain, task, kind=tx.Pause):
    return chain.sign(MINERS[0], kind(task, chain.task(task).pauses))


def test_a_pause_takes_a_majority_and_holds_off_the_stall(training):
    chain, task = training
    wishes, pause = consider(chain, task, WORKERS[:4]), switch(chain, task)
    assert chain.rejection(*wishes[:3], pause) is Reason.TOO_FEW_VOTES
    assert chain.rejection(wishes[0], wishes[0]) is Reason.DUPLICATE
    assert chain.rejection(*consider(chain, task, [CLIENT])) is Reason.NOT_A_MEMBER
    chain.mine(*wishes, pause)
    chain.run_clock_to(chain.head.clock_ms + 16_000)
    assert (chain.task(task).phase, chain.task(task).is_paused) == ("training", True)
    assert chain.rejection(switch(chain, task, tx.Resume)) is Reason.TOO_FEW_VOTES
    chain.mine(*consider(chain, task, WORKERS[2:], tx.ConsiderResume), switch(chain, task, tx.Resume))
    assert (chain.task(task).phase, chain.task(task).is_paused) == ("training", False)
    assert chain.rejection(pause) is chain.rejection(wishes[0]) is Reason.WRONG_PHASE


def test_a_pause_that_nobody_ends_stalls_the_task(training):
    chain, task = training
    deadline_ms = chain.head.clock_ms + 20_000
    chain.mine(*consider(chain, task, WORKERS), switch(chain, task))
    chain.run_clock_to(deadline_ms - 1)
    assert chain.task(task).phase == "training"
    chain.mine(gap_ms=1)
    assert chain.task(task).outcome == "stalled"


def test_the_end_of_training_ends_a_pause(training):
    chain, task = training
    chain.mine(*consider(chain, task, WORKERS), switch(chain, task))
    chain.mine(record(chain, task, ending="trained"))
    assert (chain.task(task).phase, chain.task(task).is_paused) == ("evaluating", False)


def test_a_wish_lapses_and_cannot_be_posted_again(training):
    chain, task = training
    wishes, lapse_ms = consider(chain, task, WORKERS[:4]), chain.head.clock_ms + 6_000
    chain.mine(*wishes)
    chain.run_clock_to(lapse_ms - 1)
    assert chain.rejection(switch(chain, task)) is None
    chain.mine(gap_ms=1)
    assert chain.rejection(switch(chain, task)) is Reason.TOO_FEW_VOTES
    assert chain.rejection(wishes[0]) is Reason.STALE_MOTION


def test_a_wish_cannot_be_dated_ahead_to_last_longer(training):
    chain, task = training
    ahead = chain.sign(MINERS[0], tx.ConsiderPause(task, 0, chain.head.clock_ms + 1))
    assert chain.rejection(ahead) is Reason.STALE_MOTION


def test_a_convicts_wish_no_longer_counts(training):
    chain, task = training
    chain.mine(*consider(chain, task, MINERS[:3]), record(chain, task, offences=("", "absence", "absence")))
    assert chain.rejection(switch(chain, task)) is Reason.TOO_FEW_VOTES


def test_pauses_are_limited(training):
    chain, task = training
    for _ in range(2):
        chain.mine(*consider(chain, task, WORKERS), switch(chain, task))
        chain.mine(*consider(chain, task, WORKERS, tx.ConsiderResume), switch(chain, task, tx.Resume))
    assert chain.rejection(*consider(chain, task, WORKERS), switch(chain, task)) is Reason.WRONG_PHASE


def test_seals_without_new_work_cannot_keep_a_task_open_for_ever():
    chain, task = steps.bring_task_to("training", stall_timeout_ms=6_000)
    limit_ms = chain.head.clock_ms + 10 * 6_000
    while chain.head.clock_ms <= limit_ms:
        chain.mine(record(chain, task))
        chain.run_clock_to(chain.head.clock_ms + 2_000)
    assert chain.task(task).phase == "training"
    assert chain.rejection(record(chain, task)) is Reason.NO_PROGRESS
    assert chain.rejection(record(chain, task, recorded=(2, 1, 1))) is None
    assert chain.rejection(record(chain, task, ending="trained")) is None
