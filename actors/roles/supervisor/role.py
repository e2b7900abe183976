"""The supervisor's role: a session for each of its tasks."""

from actors.roles.participant.fetching import list_all_supervisors
from actors.roles.participant.role import Participant
from actors.roles.supervisor.session import SupervisorSession
from chain.ledger.types.task_record import TaskRecord


class Supervisor(Participant[SupervisorSession]):
    """The role that stores a task's data, records its history, and watches for cheats and absent workers."""

    ticket_role = "supervisor"
    session_class: type[SupervisorSession] = SupervisorSession

    def open_session(self, task: TaskRecord) -> SupervisorSession | None:
        is_member = self.context.node in list_all_supervisors(task)
        return self.session_class(self.context, self.link, task) if is_member else None
