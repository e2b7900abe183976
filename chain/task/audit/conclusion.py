"""What evaluators conclude: each miner's model as the history yields it, and which of them is best."""

from collections.abc import Generator
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from chain.codec import U16, ZERO_HASH, Hash, Record, encode
from chain.crypto.hashes import hash_bulk
from chain.task.audit.replay import TrainingRun
from chain.task.history.archive import SlotArchive
from chain.task.history.messages import Metric
from chain.task.history.stopping import count_delivered_steps
from chain.task.spec.data import TrainingData
from chain.task.spec.definition import MAX_MINERS
from chain.work import (
    Model,
    Rows,
    add_to_tally,
    choose_backend_for,
    evaluate_in_pieces,
    finish,
    higher_is_better,
)

Verdict = Literal["evaluated", "diverged", "test_withheld", "test_mismatch", "history_withheld"]


class ModelScore(Record, frozen=True):
    """The test metrics of one miner's model."""

    # The miner's index in the task state's members.
    member: U16
    # In the order of the task's metrics.
    metrics: Annotated[tuple[Metric, ...], Meta(max_length=8)]


class Conclusion(Record, frozen=True):
    """An evaluator's judgement of a finished task: each model's score, and which is best.

    Honest evaluators reach the very same bytes, so the ledger can count how many agree (the paper's
    "Finalisation").
    """

    verdict: Verdict
    scores: Annotated[tuple[ModelScore, ...], Meta(max_length=4 * MAX_MINERS)] = ()
    # All who tie for the best model. The first one's is delivered.
    best: Annotated[tuple[U16, ...], Meta(max_length=4 * MAX_MINERS)] = ()
    model_hash: Hash = ZERO_HASH


def hash_model(model: Model) -> bytes:
    return hash_bulk(encode(model))


def conclude(archive: SlotArchive, data: TrainingData, test: Rows) -> tuple[Conclusion, Model]:
    """Score each remaining miner's model on the test rows, and return the conclusion and the best model.

    Models are rebuilt from the history and not taken from the miners, so nobody can slip in one that was
    trained elsewhere (the paper's "Client uses pre-trained models").
    """
    return finish(conclude_in_pieces(archive, data, test))


def conclude_in_pieces(
    archive: SlotArchive, data: TrainingData, test: Rows
) -> Generator[None, None, tuple[Conclusion, Model]]:
    definition, task_state = archive.assignment.definition, archive.task_state
    backend = choose_backend_for(definition.config, len(test) * len(task_state.rosters[-1].miners))
    run = TrainingRun(archive.assignment, data.manifest.scaling, task_state.run, backend, data.read_weight)
    steps = count_delivered_steps(definition, task_state, run.schedule)
    sign = 1 if higher_is_better(definition.metrics[0]) else -1
    tallies = _Tallies(archive, steps)
    scores: list[ModelScore] = []
    best: tuple[float, Model] | None = None
    for member in task_state.rosters[-1].miners:
        model = run.engine.build_model(tallies.compute(member), data.delivered_run_batches)
        metrics = yield from evaluate_in_pieces(model, test, backend, data.read_weight, definition.metrics)
        scores.append(ModelScore(member, tuple(metrics[name] for name in definition.metrics)))
        if best is None or sign * scores[-1].metrics[0] > best[0]:
            best = (sign * scores[-1].metrics[0], model)
    if best is None:
        raise ValueError("a history cannot end with nobody on its roster")
    winners = tuple(score.member for score in scores if sign * score.metrics[0] == best[0])
    return Conclusion("evaluated", tuple(scores), winners, hash_model(best[1])), best[1]


class _Tallies:
    """Rebuilds each miner's tally as it stood after the epoch that is delivered.

    Miners differ only in the few peer messages that each had not yet applied, or had applied early. So all
    messages up to that epoch are summed once, and each miner's tally is a correction of that sum.
    """

    def __init__(self, archive: SlotArchive, steps: int) -> None:
        self._archive = archive
        self._kept = [archive.list_kept(member) for member in range(len(archive.task_state.members))]
        self._own = [sum(message.body.step < steps for message in kept) for kept in self._kept]
        self._common = np.zeros(archive.assignment.definition.config.parameter_count, np.int32)
        for inherited in archive.inherited:
            if inherited.signed.body.step < steps:
                add_to_tally(self._common, inherited.message_map)
        for author, count in enumerate(self._own):
            self._move(self._common, author, 0, count)

    def compute(self, member: int) -> NDArray[np.int32]:
        counts = [0] * len(self._kept)
        counts[member] = self._own[member]
        for message in self._kept[member][: self._own[member]]:
            for span in message.body.applied:
                counts[span.member] = span.count_after
        tally = self._common.copy()
        for author, count in enumerate(counts):
            self._move(tally, author, self._own[author], count)
        return tally

    def _move(self, tally: NDArray[np.int32], author: int, held: int, wanted: int) -> None:
        """Change a tally from holding an author's first `held` messages to holding its first `wanted`."""
        for message in self._kept[author][min(held, wanted) : max(held, wanted)]:
            add_to_tally(tally, self._archive.messages[message.id].message_map, 1 if wanted > held else -1)
