"""The subsidies of a client's task, which its miners claim block by block and get when it closes.

Paid at once, a subsidy would go by time: a task that is dragged out, or whose work is faked, would win more.
At the close the ledger knows how much work there was, what was paid for it, and who was convicted.
"""

from collections import Counter

from chain.crypto.hashes import hash_of
from chain.ledger.rules.coinbase import compute_claim, note_coinbase
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import APPROVERS, OPEN_TASKS, TIP_WORK
from chain.ledger.types.block import Block
from chain.ledger.types.records import TipWork, Verification
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import Output
from chain.params import Params
from chain.task.spec.pricing import count_iteration_work
from chain.task.spec.schedule import count_paid_iterations
from chain.task.spec.time_limits import OPERATIONS_PER_MS

# A whole subsidy takes one block interval on this many cores, which is what the smallest task has.
_CORES_PER_SUBSIDY = 2
# A client can choose weights and data that cost nothing to compute, and the ledger cannot tell. But with both
# miners' seats it still loses over a quarter of its fee to the burn and the other roles.
_FEE_PERCENT = 25
# A task that evaluators never scored may return their part, so its client loses less.
_UNSCORED_FEE_PERCENT = 15


def may_win_block(task: TaskRecord) -> bool:
    """A task must have been open to the pool, and wins at most one block for each iteration paid for."""
    if task.contract is None:
        return not (task.is_standing and task.term.is_retired)
    return task.contract.may_mine and task.blocks < count_paid_iterations(task.terms)


def note_block(ledger: Ledger, block: Block) -> None:
    """Remember what the tip's miner was paid and what it claims, since the next block may fine it."""
    note_coinbase(ledger, block)
    task = OPEN_TASKS.get(ledger.state, block.work.task)
    if task is None or task.is_standing:
        TIP_WORK.delete(ledger.state, b"")
        return
    work = TipWork(task.id, block.header.message, compute_claim(ledger.params, block.height))
    TIP_WORK.put(ledger.state, b"", work)
    _add_claim(ledger, task, block.miner, work.claim_atoms)


def note_verifiers(ledger: Ledger, verification: Verification) -> None:
    """Keep who vouched for the tip's iteration, and cut its claim for each digest that is missing."""
    work = TIP_WORK.get(ledger.state, b"")
    task = OPEN_TASKS.get(ledger.state, work.task) if work else None
    if work is None or task is None:
        return
    APPROVERS.put(ledger.state, work.task + work.message, tuple(node for node, _ in verification.digests))
    missing = len(verification.seats) - len(verification.digests)
    _add_claim(ledger, task, verification.miner, -(work.claim_atoms * missing // len(verification.seats)))


def _add_claim(ledger: Ledger, task: TaskRecord, miner: bytes, atoms: int) -> None:
    claims = Counter({it.owner: it.atoms for it in task.contract.claims} if task.contract else {})
    claims[miner] += atoms
    ledger.save_task(task.with_contract(claims=tuple(Output(*claim) for claim in sorted(claims.items()))))


def compute_earned_subsidy(params: Params, height: int, task: TaskRecord) -> int:
    """The most that a task's blocks may mint, for the work that it has had checked and paid for."""
    budget = count_paid_iterations(task.terms)
    iterations = min(task.history.task_state.checked, budget) if task.history else 0
    work_per_subsidy = _CORES_PER_SUBSIDY * OPERATIONS_PER_MS * params.client_block_interval_ms
    work = iterations * count_iteration_work(task.terms.definition)
    percent = _FEE_PERCENT if task.outcome == "evaluated" else _UNSCORED_FEE_PERCENT
    for_work = compute_claim(params, height) * work // work_per_subsidy
    return min(for_work, task.fee_atoms * iterations * percent // (100 * budget))


def mint_claims(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    """Pay a closing task's claims, all cut alike if they pass what its work has earned."""
    for key, _ in list(APPROVERS.items(ledger.state, task.id)):
        APPROVERS.delete(ledger.state, task.id + key)
    claims = task.contract.claims if task.contract else ()
    claimed_atoms = sum(claim.atoms for claim in claims)
    if not claimed_atoms:
        return task
    earned_atoms = min(compute_earned_subsidy(ledger.params, ledger.height, task), claimed_atoms)
    convicts = {seat.node for seat in task.seats if seat.forfeit_percent}
    minted = tuple(
        Output(claim.owner, claim.atoms * earned_atoms // claimed_atoms)
        for claim in claims
        if claim.owner not in convicts
    )
    for output in minted:
        ledger.refund(output.owner, output.atoms, hash_of("subsidies", task.id, ledger.head.tip.hash))
        ledger.change_supply(output.atoms)
    return task.with_contract(claims=minted)
