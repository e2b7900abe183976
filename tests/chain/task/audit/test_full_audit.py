import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.errors import Invalid, Reason
from chain.params import LOCAL
from chain.task.audit.full_audit import audit_history, replay_history
from chain.task.history.slots import SlotBody
from chain.task.spec.definition import KFold
from tests.chain.task.audit.trainer import Trainer
from tests.chain.task.scribe import NETWORK, find_reason


def audit(trainer, slots):
    return audit_history(NETWORK, LOCAL, trainer.assignment, trainer.committees, trainer.data, slots)


def replay(trainer, *on_iteration):
    return replay_history(trainer.assignment, trainer.committees, trainer.data, trainer.slots, *on_iteration)


def test_a_true_history_passes_and_every_iteration_is_replayed():
    trainer, calls = Trainer(), []
    trainer.train_run()
    assert audit(trainer, trainer.slots).task_state == trainer.task_state
    assert replay(trainer, lambda: calls.append(None)) == len(calls) == 6


def test_a_history_must_be_whole_and_unchanged():
    trainer = Trainer()
    trainer.train_run()
    with pytest.raises(Invalid, match="^bad slot: the history breaks off before its end$"):
        audit(trainer, trainer.slots[:-1])
    with pytest.raises(Invalid, match="^bad slot: slot 1. its body was changed$"):
        audit(
            trainer, [trainer.slots[0], replace(trainer.slots[1], body=SlotBody((), ())), *trainer.slots[2:]]
        )


@pytest.mark.parametrize("lies", [{"loss": 0.0}, {"score": 1.0}])
def test_a_false_claim_that_no_spot_check_met_is_found_and_named(lies):
    trainer = Trainer(auditors=0)
    trainer.train(1)
    trainer.train(1, **lies)
    trainer.train_run()
    where = f"iteration 1 of miner {trainer.miners[1].node.hex()[:16]}"
    with pytest.raises(Invalid, match=f"^wrong metrics: {where}$"):
        audit(trainer, trainer.slots)


def test_what_a_conviction_took_out_is_not_replayed():
    trainer = Trainer()
    trainer.train(0)
    trainer.convict(trainer.train(0, end={"weights": ZERO_HASH}))
    trainer.train_run()
    assert replay(trainer) == 1 + 6


def train_folds(trainer):
    while not trainer.task_state.ending:
        trainer.train_run()
        trainer.start_run()


def test_every_fold_is_replayed_but_not_its_convicts_nor_a_recruit_before_it_came():
    trainer = Trainer(validation=KFold(2), batch_size=200)
    trainer.train(0)
    trainer.convict(trainer.train(0, loss=0.0))
    trainer.train_run()
    trainer.start_run()
    trainer.recruit()
    train_folds(trainer)
    assert replay(trainer) == trainer.task_state.recorded - 2


def test_a_false_iteration_in_a_fold_is_found():
    trainer = Trainer(auditors=0, validation=KFold(2), batch_size=200)
    trainer.train(0, loss=0.0)
    train_folds(trainer)
    assert find_reason(audit, trainer, trainer.slots) is Reason.WRONG_METRICS
