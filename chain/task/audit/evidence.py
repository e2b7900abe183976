"""What a miner hands over to have one iteration replayed, and the checks on it, cheapest first."""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta

from chain.codec import Record
from chain.crypto.hashes import hash_bulk
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.task.audit.replay import TrainingRun
from chain.task.history.messages import MAX_APPLIED, Iteration, ItRes, follows
from chain.task.history.slots import SlotEntry, SlotSummary
from chain.task.history.task_state import MinerRecord
from chain.task.spec.assignment import Assignment, Committee
from chain.task.spec.data import DataManifest, decode_rows
from chain.work import Scaling, StateBytes


class Evidence(Record, frozen=True):
    """All the inputs of one iteration, which its miner hands over so that it can be replayed.

    Hashes tie every part to the slot's seal, so the verifier needs neither the task's data nor its history.
    """

    # The sealed slot that records the iteration.
    slot: SlotSummary
    manifest: DataManifest
    # The miner's message before this one, which announced the state that this one starts from.
    previous: Signed[Iteration] | None
    message: Signed[Iteration]
    # The peers' messages that the iteration applied or undid.
    applied: Annotated[tuple[ItRes, ...], Meta(max_length=MAX_APPLIED)]
    batch: bytes
    # The miner's state before the iteration.
    state: StateBytes


def verify_iteration(
    network: bytes,
    assignment: Assignment,
    committees: Sequence[Committee],
    evidence: Evidence,
    open_run: Callable[[Assignment, Scaling, int], TrainingRun] = TrainingRun,
) -> bytes:
    """Recompute the whole iteration from its inputs, and return the nonce precursor.

    This is the replay of the paper's "Verification". The cheap checks come first, so that false evidence
    wastes little of a verifier's time ("Blockchain spam").
    """
    message, previous, task_state = evidence.message, evidence.previous, evidence.slot.seal.task_state
    require(SlotEntry.of(message) in evidence.slot.entries, Reason.NOT_IN_HISTORY)
    require(message.body.run == task_state.run, Reason.WRONG_RUN)
    require(follows(message, previous), Reason.BROKEN_SEQUENCE)
    require(evidence.manifest.hash == evidence.slot.seal.header.manifest_hash, Reason.WRONG_BATCH, "manifest")
    evidence.slot.check(assignment.session, committees)

    run = open_run(assignment, evidence.manifest.scaling, message.body.run)
    batch_hash = evidence.manifest.batch_hashes[task_state.check_turn(run.schedule, message, previous)]
    require(hash_bulk(evidence.batch) == message.body.batch_hash == batch_hash, Reason.WRONG_BATCH)
    for peer in evidence.applied:
        peer.check(network, assignment.session, assignment.definition.config.parameter_count)

    state = run.engine.load_state(evidence.state)
    start = run.engine.hash_state(state)
    announced = previous.body.end if previous else run.engine.hash_state(run.engine.initial_state())
    require(start.weights == announced.weights, Reason.ALTERED_WEIGHTS)
    require(start.residual == announced.residual, Reason.ALTERED_RESIDUAL)
    require(start.optimizer == announced.optimizer, Reason.ALTERED_OPTIMIZER)
    batch = decode_rows(assignment.definition, evidence.batch)
    return run.replay(state, task_state, message, batch, {peer.signed.id: peer for peer in evidence.applied})


def measure_backlog(assignment: Assignment, evidence: Evidence) -> float:
    """The root mean square of a verified iteration's residual, in units of tau.

    It only feeds an anomaly detector, so it need not be exact.
    """
    residual = np.frombuffer(evidence.state.residual, "<f4")
    return float(np.sqrt(np.square(residual, dtype=np.float64).mean())) / assignment.definition.config.tau


def has_regressed(member: MinerRecord) -> bool:
    """Whether a miner's loss is well above where it started, which bars it from winning blocks.

    The paper's "Verification" asks that metrics improve. Honest miners reach plateaus, so those pass here.
    """
    return member.first_loss is not None and member.recent_loss > 2 * member.first_loss + 0.1
