"""The supervisor's role: a session for each of its tasks."""

from collections.abc import Iterable

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.participant.fetching import list_all_supervisors
from actors.roles.participant.role import Participant
from actors.roles.supervisor.notary import Notary
from actors.roles.supervisor.session import SupervisorSession
from chain.ledger.types.task_record import TaskRecord


class Supervisor(Participant[SupervisorSession]):
    """The role that stores a task's data, records its history, and watches for cheats and absent workers."""

    ticket_role = "supervisor"
    session_class: type[SupervisorSession] = SupervisorSession

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.notary = Notary(self.context, self.link)

    def list_watched(self) -> Iterable[bytes]:
        return [*super().list_watched(), *self.notary.list_tasks()]

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if isinstance(message, wire.WantCountersignature):
            self.notary.answer(sender, message)
        else:
            super().receive(sender, message)

    def follow(self, view: wire.View) -> None:
        super().follow(view)
        self.notary.follow(view)

    def open_session(self, task: TaskRecord) -> SupervisorSession | None:
        is_member = self.context.node in list_all_supervisors(task)
        return self.session_class(self.context, self.link, task, self.notary) if is_member else None
