"""What came of a simulated run, as the plain values that `simulate` returns."""

from collections import Counter
from typing import Any

from actors.simulator.invariants import list_blocks
from actors.simulator.simulation import Simulation
from chain.ledger.rules.summonses import is_summoned
from chain.ledger.state.tables import CLOSED_TASKS, OPEN_TASKS, SUMMONSES
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import AnswerSummons
from pouw_ray.formatting.money import to_coins


def describe_run(simulation: Simulation) -> dict[str, Any]:
    return {
        "ok": not simulation.broken,
        "trace_hash": simulation.world.trace_hash.hex(),
        "timeline": [
            {"seconds": seconds, "event": event} for seconds, event in simulation.event_log.timeline
        ],
        "outcome": simulation.outcome,
        "broken": simulation.broken,
        "nodes": _describe_nodes(simulation),
        "test_metrics": _find_test_metrics(simulation),
    }


def _describe_nodes(simulation: Simulation) -> dict[str, dict[str, Any]]:
    """The standing task is left out: only its founders can win its blocks, which would skew a comparison."""
    disk = simulation.event_log.find_best_replica()[0].disk
    tasks = {it.id: it for it in (*CLOSED_TASKS.values(disk), *OPEN_TASKS.values(disk)) if not it.is_standing}
    blocks = [block for block in list_blocks(simulation) if block.work.task in tasks]
    reward_atoms: Counter[bytes] = Counter()
    for block in blocks:
        for output in block.transactions[0].body.outputs:
            reward_atoms[output.owner] += output.atoms
    for task in tasks.values():
        for claim in task.contract.claims if task.contract and task.phase == "closed" else ():
            reward_atoms[claim.owner] += claim.atoms
    offences = {seat.node: seat.offence for it in tasks.values() for seat in it.seats if seat.offence}
    saved = _list_saved_stakes(simulation)

    def describe(node: bytes) -> dict[str, Any]:
        task_atoms = sum(_compute_task_gain(task, node, (task.id, node) in saved) for task in tasks.values())
        return {
            "gain": to_coins(task_atoms + reward_atoms[node]),
            "block_rewards": to_coins(reward_atoms[node]),
            "blocks": sum(block.miner == node for block in blocks),
            "offence": offences.get(node),
        }

    return {name: describe(host.keys.node) for name, host in simulation.world.hosts.items()}


def _list_saved_stakes(simulation: Simulation) -> set[tuple[bytes, bytes]]:
    """By task and node, the summonses that were answered or still may be."""
    disk = simulation.event_log.find_best_replica()[0].disk
    transactions = (it for block in list_blocks(simulation) for it in block.transactions)
    answered = {
        (it.body.payload.task, it.signer) for it in transactions if isinstance(it.body.payload, AnswerSummons)
    }
    return answered | {(summons.task, summons.node) for summons in SUMMONSES.values(disk)}


def _compute_task_gain(task: TaskRecord, node: bytes, is_stake_saved: bool) -> int:
    """What a task paid a node, less the stake or the fee that the node put in. An open task has paid none."""
    if task.phase != "closed":
        return 0
    paid_atoms = sum(output.atoms for output in task.payouts if output.owner == node)
    seats = [seat for seat in task.seats if seat.node == node]
    staked_atoms = sum(seat.stake_atoms for seat in seats if not (is_stake_saved and is_summoned(seat)))
    return paid_atoms - staked_atoms - (task.fee_atoms if node == task.client else 0)


def _find_test_metrics(simulation: Simulation) -> dict[str, float] | None:
    task = simulation.list_results()[0]
    if task is None or task.outcome != "evaluated" or task.conclusion is None:
        return None
    delivered = next(score for score in task.conclusion.scores if score.member == task.conclusion.best[0])
    return dict(zip(task.terms.definition.metrics, delivered.metrics, strict=True))
