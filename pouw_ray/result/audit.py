"""`pouw audit`: from the data and the history alone, rebuild the model and replay every iteration."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from actors import queries
from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid
from chain.task.audit import check_history, replay_history
from chain.task.conclusion import conclude
from chain.task.data import Split, TrainingData, cut_fragments
from chain.task.definition import check_definition
from chain.work.rows import Rows
from pouw_ray.data import Dataset, Layout
from pouw_ray.descriptions import Namer
from pouw_ray.errors import PouwError
from pouw_ray.ledger import open_home
from pouw_ray.model_file import MODEL_FILE_NAME, encode_model_file, read_model_file
from pouw_ray.result.history_file import HISTORY_FILE_NAME, Dossier, decode_history
from pouw_ray.result.result import SUMMARY_FILE_NAME, describe_settlement, read_part, read_summary
from pouw_ray.result.summary import summarise
from pouw_ray.translation import translated


class AuditFailed(PouwError):  # noqa: N818
    def __init__(self, finding: str) -> None:
        super().__init__(f"the audit failed: {finding}")


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise AuditFailed(f"{name}: {error}") from None


def _expect(condition: bool, finding: str) -> None:
    if not condition:
        raise AuditFailed(finding)


def audit_result(
    folder: Path,
    data_path: Path,
    labels: Path | None = None,
    home: Path | None = None,
    on_progress: Callable[[int, int], object] = lambda done, total: None,
) -> dict[str, Any]:
    """Cheap checks come first. With a `home`, the result must also be the one that its chain paid for."""
    summary, history, model_bytes = (
        read_summary(folder),
        read_part(folder, HISTORY_FILE_NAME),
        read_part(folder, MODEL_FILE_NAME),
    )
    with _blaming(HISTORY_FILE_NAME):
        dossier = decode_history(history)
    _expect(
        hash_bulk(model_bytes).hex() == summary.get("model_file_hash"),
        f"{MODEL_FILE_NAME} is not the file that was delivered",
    )
    layout = read_model_file(folder / MODEL_FILE_NAME)[1]
    data, test = _open_data(dossier, _read_dataset(data_path, layout, labels, summary.get("labels_path")))
    with _blaming(HISTORY_FILE_NAME):
        genesis, assignment = dossier.genesis, dossier.assignment
        archive = check_history(
            genesis.hash, genesis.params, assignment, dossier.committees, data, dossier.slots
        )
    _expect(archive.roll.ending == "trained", "the history does not end in a trained model")
    conclusion, model = conclude(archive, data, test)
    _expect(
        encode_model_file(model, layout) == model_bytes,
        f"{MODEL_FILE_NAME} is not the model that the history yields",
    )
    _expect(conclusion == dossier.conclusion, "the evaluators' conclusion does not follow from the history")
    for key, value in summarise(dossier).items():
        _expect(summary.get(key) == value, f"'{key}' in {SUMMARY_FILE_NAME} does not follow from the history")
    _expect(
        hash_bulk(history).hex() == summary.get("history_file_hash"),
        f"{HISTORY_FILE_NAME} is not the file that was delivered",
    )
    if home is not None:
        _compare_with_chain(dossier, summary, home)
    counter, total = itertools.count(1), archive.roll.recorded
    with _blaming("the replay"):
        replayed = replay_history(
            assignment, dossier.committees, data, dossier.slots, lambda: on_progress(next(counter), total)
        )
    return {
        "ok": True,
        "task_id": summary["task_id"],
        "history": summary["history"],
        "replayed": replayed,
        "model_hash": conclusion.model_hash.hex(),
        "test_metrics": summary["test_metrics"],
        "convictions": [miner for miner in summary["miners"] if miner["offence"]],
    }


def _read_dataset(path: Path, layout: Layout, labels: Path | None, recorded: object) -> Dataset:
    """Labels that were in a file of their own are looked for beside the data, then where they were."""
    if labels is None and isinstance(recorded, str):
        labels = next(
            (it for it in (path.with_name(Path(recorded).name), Path(recorded)) if it.is_file()), None
        )
    return Dataset.read_like(path, layout, labels)


def _open_data(dossier: Dossier, dataset: Dataset) -> tuple[TrainingData, Rows]:
    definition = dossier.assignment.definition
    declaration, fragments = cut_fragments(dataset.rows, dossier.shuffle_seed)
    _expect(declaration == definition.data, "the data is not the data that the task declared")
    with _blaming(HISTORY_FILE_NAME):
        check_definition(definition)
        split = Split(definition, dossier.assignment.seed)
        data = TrainingData(definition, split, [fragments[index] for index in split.training])
        return data, split.open_fragments(split.test, [fragments[index] for index in split.test])


@translated()
def _compare_with_chain(dossier: Dossier, summary: dict[str, Any], home: Path) -> None:
    reader = open_home(home)
    task = reader.query(queries.query_task, dossier.assignment.task)
    if task is None or task.history is None or reader.genesis.hash != dossier.genesis.hash:
        raise AuditFailed(f"the chain in {home} does not hold this task")
    on_chain = (task.assignment, task.committees, task.conclusion, task.history.header)
    claimed = (dossier.assignment, dossier.committees, dossier.conclusion, dossier.slots[-1].header)
    _expect(on_chain == claimed, f"the chain in {home} paid for another history")
    settlement = describe_settlement(reader.genesis, Namer(reader.read_nodes(), reader.home), task)
    for key, value in settlement.items():
        _expect(
            summary.get(key) == value, f"'{key}' in {SUMMARY_FILE_NAME} is not what the chain in {home} says"
        )
