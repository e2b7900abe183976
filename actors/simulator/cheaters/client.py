"""Clients who want their model for nothing, or want to keep others from theirs."""

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.client.jobs import JobRecord
from actors.roles.client.role import Client
from actors.roles.client.session import ClientSession
from actors.roles.miner.role import Miner
from actors.roles.participant.tickets import TicketHolder
from chain.codec import decode, encode
from chain.ledger.types.task_record import Draw, DrawSeed, TaskRecord
from chain.ledger.types.transactions import PayForTask
from chain.task.spec.definition import TaskDefinition


class _WithholdingSession(ClientSession):
    """Serves the training data, and falls silent once evaluators are drawn."""

    def reveal(self, asker: bytes) -> None:
        if self.task.evaluation is None:
            super().reveal(asker)


class WithholdingClient(Client):
    """Never reveals its test data. It has the history, from which it can build the model itself."""

    session_class = _WithholdingSession


class Jammer(Client):
    """Posts many tasks at the lowest fee, each for one more miner than will ever apply."""

    tasks = 24

    def submit(self, order: PayForTask, fragments: tuple[bytes, ...], memo: bytes) -> bytes:
        definition = decode(TaskDefinition, order.definition)
        larger = encode(replace(definition, miners=definition.miners + 1))
        jam = replace(order, definition=larger, fee_atoms=self.context.params.min_task_fee_atoms)
        for _ in range(self.tasks - 1):
            super().submit(jam, (), memo)
        return super().submit(jam, (), memo)

    def _has_workers(self, view: wire.View, order: PayForTask) -> bool:
        """It waits for tickets to jam, and then posts all of its tasks at once."""
        return any(job.payment for job in self._open_jobs.values()) or super()._has_workers(view, order)

    def _draw_again(self, view: wire.View, job: JobRecord, task: TaskRecord) -> None:
        """It has no wish to see a task fill."""


class _IdleHolder(TicketHolder):
    def _apply(self, view: wire.View, task: TaskRecord, draw: Draw, seed: DrawSeed, used: set[bytes]) -> None:
        """It never does."""


class JammersMiner(Miner):
    """Holds tickets, so that a `Jammer`'s tasks look as if they could fill and honest holders apply."""

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.tickets = _IdleHolder(self.context, self.link, self.wallet, "miner")
