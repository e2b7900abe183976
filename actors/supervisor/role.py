"""The supervisor's tasks."""

from actors.participant.fetching import list_custodians
from actors.participant.role import Participant
from actors.supervisor.session import SupervisorSession
from chain.ledger.task_record import TaskRecord


class Supervisor(Participant[SupervisorSession]):
    ticket_role = "supervisor"
    session_class: type[SupervisorSession] = SupervisorSession

    def open_session(self, task: TaskRecord) -> SupervisorSession | None:
        is_member = self.context.node in list_custodians(task)
        return self.session_class(self.context, self.link, task) if is_member else None
