"""Putting a dishonest part into a miner, for clients' tasks only."""

from typing import ClassVar

from actors.roles.miner.role import Miner
from actors.roles.miner.session import MinerSession
from actors.roles.miner.trainer import Trainer
from chain.ledger.types.task_record import TaskRecord


class CustomisedMiner(Miner):
    """The role behind most cheating miners, those that scripts write with `pouw_ray.CheatingMiner` too.

    It is honest in the standing task. That task has only two miners, and the chain needs its blocks.
    """

    cheating_session: ClassVar[type[MinerSession]] = MinerSession
    cheating_trainer: ClassVar[type[Trainer]] = Trainer

    def open_session(self, task: TaskRecord) -> MinerSession | None:
        self.session_class = MinerSession if task.is_standing else self.cheating_session
        session = super().open_session(task)
        if session and not task.is_standing:
            session.trainer_class = self.cheating_trainer
        return session
