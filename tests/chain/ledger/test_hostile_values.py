"""Extreme values where the ledger must take another's word: a sealed task state, and a task's definition.

The kit checks after every block that the coins add up.
"""

from collections import Counter
from functools import cache
from random import Random
from typing import get_args

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH, decode, encode
from chain.ledger.rules.tasks.payouts import compute_payouts
from chain.ledger.rules.tasks.training import list_offenders
from chain.ledger.state.tables import SUMMONSES
from chain.ledger.types import transactions as tx
from chain.ledger.types.task_record import TaskOutcome, TaskRecord
from chain.params import COIN, MAX_ATOMS
from chain.task.audit.conclusion import Conclusion
from chain.task.history.task_state import Ending, LivenessRecord, MinerRecord, Offence, Roster, TaskState
from chain.task.history.work_log import AuditorRecord, Halt
from chain.task.spec.definition import MAX_EPOCHS, FullAssurance, KFold, StopRule, TaskDefinition
from chain.task.spec.pricing import TicketLimits
from chain.work import Dense, Flatten, Relu
from tests.chain.ledger import steps
from tests.chain.ledger.cast import (
    BOB,
    CLIENT,
    KEYS,
    MINERS,
    SUPERVISORS,
    VERIFIERS,
    found_network,
    list_ids,
)
from tests.chain.ledger.kit import PARAMS, Chain
from tests.chain.ledger.steps import FEE, JUDGES, STAKE, WORKERS, buy, order, record

U32, U63 = 2**32 - 1, 2**63 - 1
NODES = list_ids([*WORKERS, *VERIFIERS, *JUDGES, CLIENT, BOB])
OFFENCES = ("", "", *get_args(Offence))


@cache
def start(assurance):
    """A task that has won a block, and has a forfeit to give away."""
    safeguards = FullAssurance("replicas") if assurance == "full" else "replicas"
    posted = order(safeguards=safeguards)
    chain, task = steps.bring_task_to("training", posted=posted, verifiers=VERIFIERS, stall_timeout_ms=4_000)
    chain.mine(steps.equivocate(chain, task, MINERS[2]), task=task)
    return chain, task


def forge(task, random):
    """Any task state that decodes. Its lists may name strangers, or one node twice."""

    def count():
        return random.choice([0, 0, 1, 2, 2_200, U32])

    def some(make):
        return tuple(
            make(node) for node in random.choices(NODES[: random.choice([3, 9, 14])], k=random.randrange(12))
        )

    log = {
        "auditors": some(lambda node: AuditorRecord(node, count(), random.random() < 0.3)),
        "entries": some(lambda _: count()),
        "replayed": some(lambda _: count()),
        "unchecked": some(lambda _: count())[: random.randrange(3)],
        "balloted_slots": count(),
        "ballots": some(lambda node: (node, count())),
        "halt": random.choice(get_args(Halt)),
        "discarded": count(),
        "step_limit": random.choice([0, U63]),
    }
    task_state = steps.make_task_state(
        task,
        log=log,
        members=some(lambda node: MinerRecord(node, count(), random.choice(OFFENCES), None, count())),
        rosters=(Roster((65_535,)),),
        liveness_records=some(lambda node: LivenessRecord(node, offence=random.choice(OFFENCES))),
        committee=random.choice([0, 65_535]),
        ending=random.choice(get_args(Ending)),
    )
    return decode(TaskState, encode(task_state))


@pytest.mark.parametrize("assurance", ["sampled", "full"])
def test_no_task_state_pays_out_more_than_the_fee_and_the_forfeits(assurance):
    (chain, task_id), random = start(assurance), Random(0)
    task = chain.task(task_id)
    seal = record(chain, task_id).body.payload.seal
    for _ in range(1_000):
        ended = replace(
            task,
            history=replace(seal, task_state=forge(task, random)),
            conclusion=Conclusion("evaluated", best=tuple(random.choices(range(14), k=3))),
            outcome=random.choice(get_args(TaskOutcome)),
        )
        paid = {it.owner: it.atoms for it in compute_payouts(chain.params, ended)}
        assert min(paid.values()) > 0
        assert sum(paid.values()) <= task.locked_atoms
        assert all(paid[seat.node] >= STAKE for seat in task.seats if not seat.forfeit_percent)
        assert set(paid) <= {task.client, *(seat.node for seat in task.seats)}


@pytest.mark.parametrize("seed", range(12))
def test_no_seal_takes_an_honest_stake_or_mints_more_than_a_quarter_of_the_fee(seed):
    (chain, task), random = start(["sampled", "full"][seed % 2]), Random(seed)
    chain = chain.fork()
    forgeries = (forge(chain.task(task), random) for _ in range(100))
    # The ledger refuses the others.
    task_state = next(it for it in forgeries if it.checked >= 0)
    seal = steps.seal(chain, task, task_state, random.choice([0, U63]))
    chain.mine(chain.sign(SUPERVISORS[0], tx.MessageHistory(task, seal)))
    if seal.task_state.ending:
        verdict = "diverged" if seal.task_state.ending == "diverged" else "evaluated"
        steps.evaluate(chain, task, [Conclusion(verdict, best=(0, 0, 65_535))] * 3)
    else:
        steps.stall(chain, task)
    returned = Counter(steps.charge(chain, task))
    returned.update({KEYS[it.node]: it.stake_atoms for it in SUMMONSES.values(chain.state)})
    closed = decode(TaskRecord, encode(chain.task(task)))
    assert all(returned[KEYS[it.node]] >= it.stake_atoms for it in closed.seats if it.node != MINERS[2].node)
    assert 0 <= sum(claim.atoms for claim in closed.contract.claims) <= FEE // 4


def test_offenders_are_those_that_the_task_state_itself_names():
    (chain, task), random = start("sampled"), Random(1)
    for task_state in (forge(chain.task(task), random) for _ in range(100)):
        named = {node: offence for node in NODES if (offence := task_state.find_offence(node))}
        assert dict(list_offenders(task_state)) == named


def resize(rows=U32, width=24):
    standing = decode(TaskDefinition, order().definition)
    data = replace(
        standing.data, rows=rows, fragment_rows=-(-rows // 128), fragment_hashes=(ZERO_HASH,) * 128
    )
    return {
        "data": data,
        "config": replace(standing.config, layers=(Flatten(), Dense(width), Relu(), Dense(10))),
    }


LARGEST = {"stop": StopRule(MAX_EPOCHS), "validation": KFold(20), "expected_seconds": U32}
DEFINITIONS = {
    "the least work": {"stop": StopRule(1), "batch_size": 512},
    "the most iterations": {**LARGEST, **resize(2**20), "batch_size": 1},
    "the most rows": {**LARGEST, **resize(), "batch_size": 65_536},
    "a wide model": {**LARGEST, **resize(width=16_384), "batch_size": 4_096},
    "full assurance": {**LARGEST, **resize(), "batch_size": 4_096, "safeguards": FullAssurance("replicas")},
}


@pytest.mark.parametrize("fee", [COIN, MAX_ATOMS // 2])
@pytest.mark.parametrize("changes", DEFINITIONS.values(), ids=DEFINITIONS)
def test_an_extreme_order_runs_to_its_end_with_every_number_in_range(changes, fee):
    genesis = found_network(replace(PARAMS, stall_timeout_ms=4_000))
    chain = Chain(genesis=replace(genesis, coins=(*genesis.coins, tx.Output(CLIENT.node, MAX_ATOMS // 2))))
    takes_all = TicketLimits(U63, U63, 0, 0)
    roles = zip(WORKERS, ["miner"] * 3 + ["supervisor"] * 3, strict=True)
    chain.mine(*(buy(chain, keys, role, limits=takes_all) for keys, role in roles))
    task = steps.post(chain, order(fee, **changes))
    steps.seat(chain, task, WORKERS)
    steps.run_dkg(chain, task)
    chain.mine(record(chain, task, (U32, U32, U32), log={"replayed": (U32, U32, U32)}))
    steps.stall(chain, task)
    closed = decode(TaskRecord, encode(chain.task(task)))
    assert closed.terms.budget.iterations >= 1
    assert sum(it.atoms for it in closed.payouts) == closed.unburnt_fee_atoms + 6 * STAKE
