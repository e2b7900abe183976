"""Two miners cheat: one in a way that comes with pouw-ray, and one in a way of this script's own."""

import pouw_ray as pouw
from actors.roles.miner.trainer import Trainer
from actors.simulator.cheaters.overrides import CheatingMiner
from chain.task.history.messages import MessageSpan
from chain.task.history.task_state import TaskState
from chain.work import IterationResult, Rows


class HalfBatchTrainer(Trainer):
    """Saves work by training on half of each batch. Its updates look honest, but do not replay."""

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        return super().iterate(task_state, step, batch[::2], spans)


class Skimper(CheatingMiner):
    """Ray sends a class that the script itself defines to whichever machine runs it."""

    cheating_trainer = HalfBatchTrainer


task = pouw.Task.from_dict({"optimizer": {"type": "sgd", "learning_rate": 0.2}, "stop": {"epochs": 8}})

with pouw.Network.start(miners=4, roles={"miner-2": Skimper, "miner-3": "free-rider"}) as network:
    result = network.submit(pouw.Dataset.digits(), task).result()

for cheat in result.to_dict()["slashed"]:
    print(f"{cheat['name']} lost {cheat['coins']:g} coins: {cheat['offence']}")
print(f"test accuracy without their updates: {result.test_metrics['accuracy']:.3f}")
