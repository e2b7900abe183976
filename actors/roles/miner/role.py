"""The miner's role: a session for each of its tasks, and one block producer for all of them."""

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.session import MinerSession
from actors.roles.participant.role import Participant
from chain.ledger.types.task_record import TaskRecord


class Miner(Participant[MinerSession]):
    """The role that trains the models of its tasks, and mines blocks with the nonces that this earns."""

    ticket_role = "miner"
    session_class: type[MinerSession] = MinerSession
    block_producer_class: type[BlockProducer] = BlockProducer

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.block_producer = self.block_producer_class(self.context, self.link)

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

    def act(self) -> None:
        super().act()
        self.block_producer.act()
