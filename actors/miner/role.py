"""The miner's tasks, and its one prospector for all of them."""

from actors import wire
from actors.context import Setup
from actors.miner.prospector import Prospector
from actors.miner.session import MinerSession
from actors.participant.role import Participant
from chain.ledger.task_record import TaskRecord


class Miner(Participant[MinerSession]):
    ticket_role = "miner"
    session_class: type[MinerSession] = MinerSession
    prospector_class: type[Prospector] = Prospector

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.prospector = self.prospector_class(self.context, self.link)

    def open_session(self, task: TaskRecord) -> MinerSession | None:
        if self.context.node not in (*task.terms.miners, *task.list_seated("miner")):
            return None
        return self.session_class(self.context, self.link, self.prospector, task)

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if isinstance(message, wire.Template | wire.Candidate | wire.Commitment):
            self.prospector.receive(sender, message)
        else:
            super().receive(sender, message)

    def act(self) -> None:
        super().act()
        self.prospector.act()
