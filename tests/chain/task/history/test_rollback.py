from chain.task.history.archive import SlotArchive
from chain.task.spec.assignment import ROLLBACK_STRIDE
from tests.chain.task.scribe import Scribe, span_of


def convict_and_roll_back():
    """Miner 0's second message is false. Miner 1 applies it in its third, and miner 2 that in its fourth."""
    scribe = Scribe(budget=240)
    convicts = scribe.write_many(0, 2)
    scribe.seal([*convicts, scribe.write(1), *scribe.write_many(2, 3)])
    scribe.seal([scribe.write(1, applied=(span_of(0, convicts[:1]),))])
    scribe.seal([scribe.write(1, applied=(span_of(0, convicts[1:]),))])
    peers = [
        it for slot in scribe.slots for it in slot.body.messages if it.signed.signer == scribe.miners[1].node
    ]
    scribe.seal([scribe.write(2, applied=(span_of(1, peers),))])
    scribe.finish_run()
    scribe.convict(convicts[1])
    assert scribe.task_state.is_halted
    scribe.seal()
    return scribe, convicts[1].signed.body.step


def test_a_rollback_keeps_only_what_does_not_depend_on_the_false_message():
    scribe, false_step = convict_and_roll_back()
    task_state, log = scribe.task_state, scribe.task_state.work_log
    assert (task_state.run, log.rollback.kept, log.rollback.first_step) == (
        ROLLBACK_STRIDE,
        (1, 2, 3),
        false_step,
    )
    assert (task_state.recorded, log.discarded, log.step_limit, task_state.is_halted) == (9, 3, 240, False)
    archive = SlotArchive(scribe.assignment)
    for slot in scribe.slots:
        archive.add_slot(scribe.committees, slot)
    assert len(archive.inherited) == 6


def test_the_others_train_the_lost_steps_again():
    scribe, false_step = convict_and_roll_back()
    messages = [scribe.write(1), scribe.write(2)]
    scribe.seal(messages)
    assert sorted(it.signed.body.step for it in messages) == [false_step, false_step + 1]
    assert scribe.task_state.work_log.entries == (0, 1, 1)


def test_a_run_does_not_end_in_the_slot_that_acquits_a_miner():
    """Supervisors who doubt that miner would refuse the slot, and so never learn that it was acquitted."""
    scribe = Scribe(budget=240)
    false, true = scribe.write(0), scribe.write(1)
    scribe.seal([false, true])
    scribe.finish_run()
    scribe.convict(false)
    scribe.seal(events=[scribe.suspect(true, "tally")])
    scribe.seal(events=[scribe.find(auditor, None) for auditor in (0, 1)])
    assert (scribe.task_state.inquiries, scribe.task_state.run) == ((), 0)
    scribe.seal()
    assert scribe.task_state.run == ROLLBACK_STRIDE
