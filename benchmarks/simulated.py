"""One task through the production roles, in process."""

from dataclasses import dataclass

import pouw_ray as pouw
from actors.roles.catalogue import NodeCounts
from actors.roles.client.role import Client
from actors.simulator.world import World
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.slots import Slot
from chain.task.spec.data import DataSplit, TrainingData
from chain.work.model.model import Model
from chain.work.numerics.rows import Rows
from pouw_ray.task.submission import prepare

_LIMIT_MS = 3_600_000


@dataclass(frozen=True)
class Trained:
    task: TaskRecord
    model: Model
    slots: list[Slot]
    fragments: tuple[bytes, ...]

    def open_data(self) -> tuple[TrainingData, Rows]:
        """The training part and the test part, as the chain split them."""
        definition = self.task.terms.definition
        split = DataSplit(definition, self.task.terms.seed)
        data = TrainingData(definition, split, [self.fragments[index] for index in split.training])
        return data, split.open_fragments(split.test, [self.fragments[index] for index in split.test])


def train_simulated(
    dataset: pouw.Dataset, task: pouw.Task, miners: int, seed: int, world: World | None = None
) -> Trained:
    world = world or World(seed, NodeCounts(miner=miners))
    client, submission = (
        world.get_role("client-0", Client),
        prepare(world.genesis.params, dataset, task, miners, seed),
    )
    key = world.command("client-0", lambda: client.submit(submission.order, submission.fragments, b""))
    world.run_until(lambda: client.read_status(key).state == "over", _LIMIT_MS, check_every_ms=250)
    record = client.read_status(key).task
    model = client.read_model(record.terms.session) if record and record.assignment else None
    if record is None or model is None:
        raise pouw.TaskFailed(
            f"the task gave no model: {record.outcome if record else 'it was never posted'}"
        )
    return Trained(record, model, client.read_slots(record.terms.session), submission.fragments)
