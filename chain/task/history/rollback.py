"""Going back to before a false iteration.

Taking a convict's messages out of the tally is not enough: its peers have trained on from the weights that
those gave, and no epochs make up for it. So the run ends, and a new one takes over its sound messages. The
miners start from the model that those give, with fresh residuals and optimisers, so none needs an old state.
"""

from collections.abc import Iterable

from msgspec.structs import replace

from chain.task.history.messages import SignedIteration
from chain.task.history.task_state import Roster, RunSummary, TaskState
from chain.task.history.work_log import Rollback, read_count
from chain.task.spec.assignment import ROLLBACK_STRIDE
from chain.task.spec.schedule import BatchSchedule


def find_first_unsound(
    task_state: TaskState, messages: Iterable[SignedIteration]
) -> dict[int, SignedIteration]:
    """For each member, its first message that is false or has applied an unsound one.

    `messages` are in the order of their recording, so each comes after all that it applied.
    """
    unsound: dict[int, SignedIteration] = {}
    for message in messages:
        index, number = task_state.indices[message.signer], message.body.number
        if index in unsound and unsound[index].body.number <= number:
            continue
        member = task_state.members[index]
        is_guilty = member.offence not in ("", "absence", "flapping")
        is_false = is_guilty and member.kept is not None and number >= member.kept
        if is_false or any(
            span.member in unsound and span.stop > unsound[span.member].body.number
            for span in message.body.applied
        ):
            unsound[index] = message
    return unsound


def roll_back(
    task_state: TaskState,
    schedule: BatchSchedule,
    messages: Iterable[SignedIteration],
    next_step: int,
    next_slot: int,
) -> TaskState:
    """The state that opens the new run. `next_step` is the earliest that the old one had yet to train."""
    log, unsound = task_state.work_log, find_first_unsound(task_state, messages)
    if log is None:
        raise ValueError("only a task with a budget is rolled back")
    entries = [read_count(log.entries, index) for index in range(len(task_state.members))]
    kept = tuple(
        min(count, unsound[index].body.number) if index in unsound else count
        for index, count in enumerate(entries)
    )
    # A message that broke a rule is no entry, and may name any step.
    lost_steps = [it.body.step for index, it in unsound.items() if kept[index] < entries[index]]
    first_step = min([next_step, *lost_steps])
    epochs_done = min(first_step // schedule.epoch_steps, task_state.epochs_done)
    return replace(
        task_state,
        members=tuple(replace(m, proven=0, kept=None if m.kept is None else 0) for m in task_state.members),
        rosters=(Roster(task_state.rosters[-1].members),),
        run=task_state.run + ROLLBACK_STRIDE,
        run_first_slot=next_slot,
        epochs_done=epochs_done,
        best=task_state.best if task_state.best.epochs <= epochs_done else RunSummary(epochs_done, None),
    ).with_work(
        entries=(),
        replayed=(),
        # The lost steps were paid for, so they are trained again. Only the client's own stop still holds.
        halt="stopped" if log.halt == "stopped" else "",
        is_void=False,
        rollback=Rollback(kept, first_step),
        discarded=log.discarded + sum(entries) - sum(kept),
    )
