"""A task made ready to post. All that can be wrong with it shows here, before Ray starts or a coin moves."""

import logging
from dataclasses import dataclass

import msgspec

from actors.runtime.tuning import release_memory
from chain.codec import encode
from chain.ledger.rules.tasks.registration import MIN_SUPERVISORS, check_order
from chain.ledger.types.transactions import PayForTask
from chain.ledger.versions import CURRENT_RULES
from chain.params import Params
from pouw_ray.data import Dataset, Layout
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.pretrained.provenance import Provenance
from pouw_ray.task import DefinedTask, Task
from pouw_ray.task.fees import choose_fee, warn_if_short
from pouw_ray.task.order import Circumstances

logger = logging.getLogger(__name__)


class JobMemo(msgspec.Struct, frozen=True):
    """What the client needs to make sense of its result, and tells nobody."""

    layout: Layout
    shuffle_seed: bytes
    labels_path: str | None


class GraphJobMemo(JobMemo, frozen=True):
    """The memo of a graph. Its attachments lie with the agent's weights, since each status reads this."""

    provenance: Provenance


def decode_memo(data: bytes) -> JobMemo:
    is_of_graph = "provenance" in msgspec.json.decode(data, type=dict[str, msgspec.Raw])
    return msgspec.json.decode(data, type=GraphJobMemo if is_of_graph else JobMemo)


@dataclass(frozen=True)
class Submission:
    """A task that is ready to post: its order for the chain, and a memo for the client's agent."""

    defined: DefinedTask
    order: PayForTask
    memo: bytes

    @property
    def miners(self) -> int:
        return self.defined.definition.miners

    @property
    def fragments(self) -> tuple[bytes, ...]:
        return self.defined.fragments


def prepare(
    genesis_params: Params,
    dataset: Dataset,
    task: Task | None,
    miners: int | None,
    seed: int,
    supervisors: int = MIN_SUPERVISORS,
    where: Circumstances | None = None,
) -> Submission:
    if not isinstance(dataset, Dataset) or not isinstance(task, Task | None):
        raise InputError("submit takes a Dataset and a Task, such as Dataset.read(path) and Task.read(path)")
    task, params = task or Task(), CURRENT_RULES.amend_params(genesis_params)
    defined = task.define(dataset, miners, seed, where)
    if defined.provenance:
        # The model that torch loaded is dead by now, and this process waits through all of the training.
        release_memory()
    fee_atoms = choose_fee(params, defined.definition, task.fee)
    order = PayForTask(encode(defined.definition), fee_atoms, supervisors)
    with translated():
        check_order(CURRENT_RULES, params, order)
    warn_if_short(params, defined.definition, fee_atoms)
    for warning in defined.warnings:
        logger.warning("warning: %s", warning)
    labels_path = str(dataset.labels_path.absolute()) if dataset.labels_path else None
    memo = JobMemo(defined.layout, defined.shuffle_seed, labels_path)
    if defined.provenance:
        memo = GraphJobMemo(defined.layout, defined.shuffle_seed, labels_path, defined.provenance)
    return Submission(defined, order, msgspec.json.encode(memo))
