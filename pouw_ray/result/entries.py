"""Which of a history's iterations count, which are in the delivered model, and which auditors replayed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf

from chain.ledger.types.history_file import HistoryFile
from chain.task.history.events import AuditReport, Finding
from chain.task.history.messages import SignedIteration
from chain.task.history.task_state import make_initial_task_state
from chain.task.history.work_log import read_count


def list_entries(history_file: HistoryFile) -> Iterator[SignedIteration]:
    """The messages that were recorded as work, each miner's in order. The others are evidence."""
    for slot in history_file.slots:
        entries = {entry.message for entry in slot.summary.entries}
        are_all_entries = len(entries) == len(slot.body.messages)
        yield from (it.signed for it in slot.body.messages if are_all_entries or it.signed.id in entries)


def list_kept(history_file: HistoryFile) -> list[SignedIteration]:
    """The entries of all folds, less those that a rollback or the last run's removals took out."""
    task_states = [slot.task_state for slot in history_file.slots]
    last = task_states[-1]
    limits = {(last.run, it.node): it.kept for it in last.members if it.kept is not None}
    for before, after in pairwise([make_initial_task_state(history_file.assignment), *task_states]):
        if after.run != before.run and after.work_log and (rollback := after.work_log.rollback):
            for index, member in enumerate(after.members):
                limits[before.run, member.node] = read_count(rollback.kept, index)
    return [
        it for it in list_entries(history_file) if it.body.number < limits.get((it.body.run, it.signer), inf)
    ]


def list_delivered(history_file: HistoryFile) -> list[SignedIteration]:
    """Those of the last run, and those that it took over in rollbacks."""
    find_fold = history_file.assignment.find_fold
    fold = find_fold(history_file.slots[-1].task_state.run)
    return [it for it in list_kept(history_file) if find_fold(it.body.run) == fold]


def count_replayed(history_file: HistoryFile, messages: Sequence[SignedIteration]) -> int:
    """How many of these an auditor has replayed and found true. One that several replayed counts once.

    A spot check covers one iteration. A finding covers its miner's run up to its tip or the first false one.
    """
    events = [event.body for slot in history_file.slots for event in slot.body.events]
    checked = {it.message for it in events if isinstance(it, AuditReport) and it.precursor is not None}
    known = {it.signed.id: it.signed for slot in history_file.slots for it in slot.body.messages}
    covered = Counter[tuple[int, bytes]]()
    for finding in (it for it in events if isinstance(it, Finding) and it.tip in known):
        tip = known[finding.tip]
        key, count = (tip.body.run, tip.signer), tip.body.number + 1
        count = count if finding.first_false is None else min(finding.first_false, count)
        covered[key] = max(covered[key], count)
    return sum(it.id in checked or it.body.number < covered[it.body.run, it.signer] for it in messages)
