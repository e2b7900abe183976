"""Replacing auditors who do not do their duty."""

from actors.core.context import Context
from actors.roles.supervisor.recorder import Recorder
from chain.ledger.types.task_record import TaskRecord
from chain.task.spec.time_limits import scale_time_limits


class AuditorWatch:
    """Moves to drop auditors who leave an inquiry unanswered, and to admit those who replace them."""

    def __init__(self, context: Context, recorder: Recorder) -> None:
        self._context, self._recorder = context, recorder
        # Since when each inquiry, by its tip, has been open, and each auditor on duty.
        self._inquiries_ms: dict[bytes, int] = {}
        self._auditors_ms: dict[bytes, int] = {}
        # By an inquiry's tip: how long training had gone on when it opened.
        self._trained_ms: dict[bytes, int] = {}

    def follow(self, task: TaskRecord) -> None:
        history, now_ms = self._recorder.history, self._context.now_ms
        timeout_ms = scale_time_limits(self._context.params, history.assignment.definition).audit_timeout_ms
        self._inquiries_ms = {
            it.tip: self._inquiries_ms.get(it.tip, now_ms) for it in history.task_state.inquiries
        }
        auditors, log = history.task_state.list_auditors(history.assignment), history.task_state.work_log
        # Silence during a pause is the network's fault, so it does not count.
        before = {} if task.is_paused else self._auditors_ms
        self._auditors_ms = {node: before.get(node, now_ms) for node in auditors}
        for node in task.list_seated("verifier"):
            if log and all(node != it.node for it in log.auditors):
                self._recorder.move("add_auditor", node)
        # Once all have answered without agreeing, the task can only stall.
        self._recorder.may_keep_alive = any(
            (tip, node) not in history.findings for tip in self._inquiries_ms for node in auditors
        )
        for tip, opened_ms in self._inquiries_ms.items():
            # A replay may take as long as the training did, and an auditor may have several to do.
            trained_ms = self._trained_ms.setdefault(tip, max(log.last_ms - log.first_ms, 0) if log else 0)
            patience_ms = 2 * timeout_ms + 4 * trained_ms
            for node, since_ms in self._auditors_ms.items():
                if (tip, node) not in history.findings and now_ms > max(opened_ms, since_ms) + patience_ms:
                    self._recorder.move("drop_auditor", node)
