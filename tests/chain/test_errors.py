"""The two reasons that no rule in `chain` raises by itself. Its callers do, from what `chain` computes."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.core.context import Context, RoleSetup
from actors.roles.replica import verify
from actors.roles.verifier.block_verifier import BlockVerifier
from actors.simulator.disk import MemoryStore
from chain.errors import Reason
from chain.ledger.genesis import make_genesis_state
from chain.ledger.state.tables import HEAD, VERIFICATIONS, read_head
from chain.task.audit.evidence import Evidence
from chain.task.history.slots import Seal, SlotSummary
from chain.task.history.task_state import MinerRecord, make_initial_task_state
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger.cast import VERIFIERS
from tests.chain.ledger.kit import PRECURSOR, Chain, find_reason


@pytest.mark.parametrize(("recent_loss", "reason"), [(1.0, None), (3.0, Reason.NO_PROGRESS)])
def test_a_verifier_refuses_the_block_of_a_miner_whose_loss_has_soared(recent_loss, reason):
    chain = Chain()
    block = chain.mine()
    task = chain.task(block.work.task)
    candidate = wire.Candidate(block.header, block.work, task, VERIFICATIONS.get(chain.state, block.hash))
    miner = MinerRecord(block.miner, first_loss=1.0, recent_loss=recent_loss)
    seal = Seal(
        block.work.slot, block.header.beacon, replace(make_initial_task_state(task.terms), members=(miner,))
    )
    # The replay is left out, and so are the parts of the evidence that only it reads.
    evidence = Evidence(SlotSummary(seal, ()), None, None, block.work.lucky, (), b"", None)
    context = Context(RoleSetup(VERIFIERS[0], chain.genesis, MemoryStore(), (), ()))
    verifier = BlockVerifier(context, link=None, replay=lambda *_: PRECURSOR)
    assert find_reason(verifier.verify, candidate, evidence) is reason


def test_verifying_a_chain_finds_a_rule_that_loses_an_atom(monkeypatch):
    """No stored bytes can do this, since the state is rebuilt. It takes a fault in the rules themselves."""

    def make_faulty_state(genesis):
        state = make_genesis_state(genesis)
        head = read_head(state)
        HEAD.put(state, b"", replace(head, supply_atoms=head.supply_atoms + 1))
        return state

    genesis = Chain().genesis
    assert find_reason(verify.verify_chain, Bench(genesis).disk) is None
    for module in "verify", "chain_store":
        monkeypatch.setattr(f"actors.roles.replica.{module}.make_genesis_state", make_faulty_state)
    assert find_reason(verify.verify_chain, Bench(genesis).disk) is Reason.UNBALANCED
