"""The miner's role: a session for each of its tasks, and one block producer for all of them."""

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.session import MinerSession
from actors.roles.participant.role import Participant
from chain.ledger.types.task_record import TaskRecord
from chain.storage import Table

# By task: the back ends with which this miner trained it, in order. A client may ask long after the end.
_BACKENDS = Table(b"K", tuple[str, ...])


class Miner(Participant[MinerSession]):
    """The role that trains the models of its tasks, and mines blocks with the nonces that this earns."""

    ticket_role = "miner"
    session_class: type[MinerSession] = MinerSession
    block_producer_class: type[BlockProducer] = BlockProducer

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.block_producer = self.block_producer_class(self.context, self.link)
        # That of its newest client's task, or else of the standing task.
        self.backend = ""

    def open_session(self, task: TaskRecord) -> MinerSession | None:
        if self.context.node not in (*task.terms.miners, *task.list_seated("miner")):
            return None
        return self.session_class(self.context, self.link, self.block_producer, task)

    def may_read_weights(self, task: TaskRecord, node: bytes) -> bool:
        return super().may_read_weights(task, node) or self.block_producer.is_verifying(task.id, node)

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if isinstance(message, wire.Template | wire.Contender | wire.VerifierCommitment):
            self.block_producer.receive(sender, message)
        else:
            super().receive(sender, message)

    def follow(self, view: wire.View) -> None:
        super().follow(view)
        for session in self.sessions.values():
            if session.trainer:
                self._note_backend(session.task, session.trainer.run.engine.backend.name)

    def _note_backend(self, task: TaskRecord, name: str) -> None:
        if not (task.is_standing and self.backend):
            self.backend = name
        if not task.is_standing and name not in (used := self.list_backends(task.id)):
            _BACKENDS.put(self.context.store, task.id, (*used, name))

    def list_backends(self, task_id: bytes) -> tuple[str, ...]:
        return _BACKENDS.get(self.context.store, task_id) or ()

    def act(self) -> None:
        super().act()
        self.block_producer.act()
