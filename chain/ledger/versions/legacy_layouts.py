"""What the release of version 1 could not decode, and so what version 1 of the rules must refuse.

Stored records have since gained members in their unions. tests/release/test_first_rules.py lists them all.
"""

from collections.abc import Iterable, Iterator, Sequence

from chain.errors import Reason, require
from chain.ledger.types.transactions import MessageHistory, Payload, RevealConclusion
from chain.params import Params
from chain.task.audit.full_audit import check_history
from chain.task.history.archive import SlotArchive
from chain.task.history.events import AuditReport, DoubleVote, EventBody, Finding, Resolution, Suspicion
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Assignment, Committee
from chain.task.spec.data import TrainingData
from chain.task.spec.definition import TaskDefinition
from chain.work import LATER_METRICS

_MOTION_KINDS = ("offline", "online", "expel", "replace_leader", "hand_over")


def admits_payload(payload: Payload) -> bool:
    if isinstance(payload, MessageHistory):
        return _admits_task_state(payload.seal.task_state)
    return not (isinstance(payload, RevealConclusion) and payload.conclusion.verdict == "history_withheld")


def admits_definition(definition: TaskDefinition) -> bool:
    """`check_definition` ties all else that is new in a definition to a later arithmetic."""
    return (
        definition.assurance == "sampled"
        and definition.config.arithmetic == 1
        and definition.stop.patience != "unlimited"
        and not any(metric in LATER_METRICS for metric in definition.metrics)
    )


def _admits_task_state(task_state: TaskState) -> bool:
    return task_state.work_log is None and all(it.cause != "tally" for it in task_state.inquiries)


def _admits_event(event: EventBody) -> bool:
    if isinstance(event, Suspicion):
        return event.cause != "tally"
    if isinstance(event, Resolution):
        return all(motion.body.kind in _MOTION_KINDS for motion in event.motions)
    return isinstance(event, AuditReport | Finding | DoubleVote)


def _admit_slots(slots: Iterable[Slot]) -> Iterator[Slot]:
    for slot in slots:
        is_admitted = (
            _admits_task_state(slot.task_state)
            and all(_admits_event(event.body) for event in slot.body.events)
            and all(isinstance(message.carried_map, bytes) for message in slot.body.messages)
        )
        require(is_admitted, Reason.WRONG_RULES, f"slot {slot.header.number} is of later rules")
        yield slot


def check_first_history(
    network: bytes,
    params: Params,
    assignment: Assignment,
    committees: Sequence[Committee],
    data: TrainingData,
    slots: Iterable[Slot],
) -> SlotArchive:
    is_admitted = assignment.budget is None and admits_definition(assignment.definition)
    require(is_admitted, Reason.WRONG_RULES, "its task is of later rules")
    return check_history(network, params, assignment, committees, data, _admit_slots(slots))
