"""One iteration's evidence, true and with one thing wrong."""

import numpy as np
import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto import bls
from chain.crypto.hashes import hash_bulk
from chain.errors import Reason
from chain.task.audit.evidence import has_regressed, measure_backlog, verify_iteration
from chain.task.audit.replay import collect_applied
from chain.task.history.messages import MessageSpan
from chain.task.history.slots import SlotEntry, compute_entries_root
from chain.task.history.task_state import MinerRecord
from chain.task.spec.data import encode_rows
from tests.chain.task.audit.trainer import Trainer
from tests.chain.task.scribe import GROUP_SECRET, NETWORK, alter, find_reason, forge, span_of


def verify(trainer, evidence):
    return verify_iteration(NETWORK, trainer.assignment, trainer.committees, evidence)


def train_twice(**lies):
    """The evidence of a miner's second iteration, which applies a peer's message."""
    trainer = Trainer()
    trainer.train(0)
    trainer.train(1)
    return trainer, trainer.evidence[trainer.train(0, **lies).signed.id]


def test_true_evidence_gives_the_precursor():
    trainer, _ = train_twice()
    assert {key: verify(trainer, it) for key, it in trainer.evidence.items()} == trainer.precursors


@pytest.mark.parametrize(
    ("lies", "reason"),
    [
        ({"message_map": bytes(4)}, Reason.WRONG_MESSAGE_MAP),
        ({"end": {"weights": ZERO_HASH}}, Reason.ALTERED_WEIGHTS),
        ({"end": {"residual": ZERO_HASH}}, Reason.ALTERED_RESIDUAL),
        ({"end": {"optimizer": ZERO_HASH}}, Reason.ALTERED_OPTIMIZER),
        ({"loss": 0.0}, Reason.WRONG_METRICS),
        ({"accuracy": 1.0}, Reason.WRONG_METRICS),
        ({"divergence": "overflow", "validation": None}, Reason.WRONG_METRICS),
        ({"nonce": ZERO_HASH}, Reason.FORGED_NONCE),
    ],
)
def test_a_replay_checks_all_that_a_message_claims(lies, reason):
    assert find_reason(verify, *train_twice(**lies)) is reason


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(
    "reason", [Reason.ALTERED_WEIGHTS, Reason.ALTERED_RESIDUAL, Reason.ALTERED_OPTIMIZER]
)
def test_an_iteration_must_start_from_the_announced_state(reason, is_first):
    """The miner changes its state and then trains correctly, so the replay alone would match."""
    trainer = Trainer()
    if not is_first:
        trainer.train(0)
    state = trainer.states[0]
    if reason is Reason.ALTERED_WEIGHTS:
        trainer.run.engine.backend.add_votes(state.tally, bytes(4))
    elif reason is Reason.ALTERED_RESIDUAL:
        state.residual[0] += 0.001
    else:
        state.steps += 1
    assert find_reason(verify, trainer, trainer.evidence[trainer.train(0).signed.id]) is reason


def test_each_part_of_the_evidence_is_tied_to_the_slot():
    trainer, evidence = train_twice()
    (peer,), slot, manifest = evidence.applied, evidence.slot, evidence.manifest
    for changes, reason in [
        ({"slot": trainer.slots[0].summary}, Reason.NOT_IN_HISTORY),
        ({"slot": replace(slot, seal=replace(slot.seal, beacon=bls.sign(1, b"")))}, Reason.FALSE_BEACON),
        ({"previous": peer.signed}, Reason.BROKEN_SEQUENCE),
        (
            {"manifest": replace(manifest, batch_hashes=(*manifest.batch_hashes, ZERO_HASH))},
            Reason.WRONG_BATCH,
        ),
        ({"batch": encode_rows(trainer.data.batches[-1])}, Reason.WRONG_BATCH),
        ({"applied": ()}, Reason.UNKNOWN_MESSAGE),
        ({"applied": (replace(peer, signed=forge(peer.signed)),)}, Reason.BAD_SIGNATURE),
        ({"applied": (replace(peer, carried_map=bytes(4)),)}, Reason.BAD_MESSAGE_MAP),
    ]:
        assert find_reason(verify, trainer, replace(evidence, **changes)) is reason, list(changes)


def test_not_even_the_committee_can_certify_a_batch_that_the_schedule_does_not_give():
    trainer, evidence = train_twice()
    batch = encode_rows(trainer.data.batches[-1])
    message = alter(trainer.sent[0][-1], trainer.miners[0], batch_hash=hash_bulk(batch)).signed
    entries = (SlotEntry.of(message),)
    header = replace(evidence.slot.seal.header, entries_root=compute_entries_root(entries))
    seal = replace(evidence.slot.seal, header=header, beacon=bls.sign(GROUP_SECRET, header.hash))
    slot = replace(evidence.slot, seal=seal, entries=entries)
    false = replace(evidence, slot=slot, message=message, batch=batch)
    assert find_reason(verify, trainer, false) is Reason.WRONG_BATCH


def test_undoing_a_message_restores_the_weights_that_it_moved():
    trainer, other = Trainer(), Trainer()
    false = trainer.train(1)
    assert false.message_map
    spans = [span_of(1, [false]), span_of(1, [false], is_undone=True)]
    trainer.convict(false)
    other.convict(other.train(1))
    message = trainer.train(0, spans).signed
    assert message.body.end == other.train(0).signed.body.end
    assert verify(trainer, trainer.evidence[message.id]) == trainer.precursors[message.id]


def test_a_span_of_no_member_cannot_be_replayed(scribe):
    span = MessageSpan(3, 0, 1, scribe.session)
    assert find_reason(collect_applied, scribe.task_state, [span], {}) is Reason.BAD_SPAN


def test_the_backlog_is_the_residuals_root_mean_square_in_units_of_tau():
    trainer, evidence = train_twice()
    residual = np.array([1, -7], "<f4") * np.float32(trainer.assignment.definition.config.tau)
    evidence = replace(evidence, state=replace(evidence.state, residual=residual.tobytes()))
    assert measure_backlog(trainer.assignment, evidence) == pytest.approx(5)


@pytest.mark.parametrize(
    ("first", "recent", "expected"),
    [(None, 9.0, False), (1.0, 2.1, False), (1.0, 2.11, True), (3.0, 6.1, False)],
)
def test_a_miner_has_regressed_once_its_loss_has_more_than_doubled(first, recent, expected):
    assert has_regressed(MinerRecord(bytes(33), first_loss=first, recent_loss=recent)) == expected
