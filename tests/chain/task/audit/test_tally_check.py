from chain.codec import ZERO_HASH
from chain.task.audit.tally_check import TallyCheck
from tests.chain.task.audit.trainer import Trainer

SWAPPED = {"weights": ZERO_HASH}


def follow(trainer, picked=(), inherited=()):
    check = TallyCheck(trainer.assignment.definition.config.parameter_count, inherited)
    return check, [message for slot in trainer.slots for message in check.add_slot(slot, picked)]


def test_honest_weights_are_the_historys_tally():
    trainer = Trainer(budget=6)
    messages = [trainer.train(miner) for miner in (0, 1, 2, 2, 0, 1)]
    assert all(message.message_map for message in messages[-3:])
    assert follow(trainer, trainer.messages)[1] == []
    assert follow(trainer)[0].check_heads(trainer.task_state) == []


def test_other_weights_are_found_in_a_picked_message_and_in_a_miners_last():
    trainer = Trainer(budget=6)
    trainer.train(0)
    swap = trainer.train(1, end=SWAPPED).signed
    assert follow(trainer, {swap.id})[1] == [swap]
    check, found = follow(trainer)
    assert (found, check.check_heads(trainer.task_state)) == ([], [swap])


def test_a_miner_who_leaves_is_checked_at_once():
    trainer = Trainer(budget=6)
    swap = trainer.train(1, end=SWAPPED).signed
    trainer.seal(events=[trainer.resolve("offline", swap.signer)])
    assert follow(trainer)[1] == [swap]


def test_what_a_run_inherits_is_in_the_tally():
    trainer = Trainer(budget=6)
    messages = [trainer.train(miner) for miner in (0, 0)]
    assert follow(trainer, trainer.messages, inherited=messages)[1] == [it.signed for it in messages]
