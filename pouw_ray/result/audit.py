"""`pouw audit`: from the data and the history alone, rebuild the model and replay every iteration."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from actors.roles.replica import queries
from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, UpgradeNeededError
from chain.ledger.state.ledger import Rules
from chain.ledger.types.history_file import HistoryFile
from chain.task.spec.data import DataSplit, TrainingData, cut_fragments
from chain.task.spec.definition import check_definition
from chain.work import Rows
from pouw_ray.data import Dataset, Layout
from pouw_ray.errors import PouwError
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import NodeNamer
from pouw_ray.ledger import open_home
from pouw_ray.models.model_file import MODEL_FILE_NAME, encode_model_file, read_model_file
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history
from pouw_ray.result.result import SUMMARY_FILE_NAME, describe_settlement, read_part, read_summary
from pouw_ray.result.summary import summarise


class AuditFailed(PouwError):  # noqa: N818
    def __init__(self, finding: str) -> None:
        super().__init__(f"the audit failed: {finding}")


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (Invalid, UpgradeNeededError) as error:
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
        rules, history_file = decode_history(history)
    _expect(
        hash_bulk(model_bytes).hex() == summary.get("model_file_hash"),
        f"{MODEL_FILE_NAME} is not the file that was delivered",
    )
    layout = read_model_file(folder / MODEL_FILE_NAME)[1]
    data, test = _open_data(
        history_file, _read_dataset(data_path, layout, labels, summary.get("labels_path"))
    )
    with _blaming(HISTORY_FILE_NAME):
        genesis, assignment = history_file.genesis, history_file.assignment
        archive = rules.history.check(
            genesis.hash,
            rules.amend_params(genesis.params),
            assignment,
            history_file.committees,
            data,
            history_file.slots,
        )
    _expect(archive.task_state.ending == "trained", "the history does not end in a trained model")
    conclusion, model = rules.history.conclude(archive, data, test)
    _expect(
        encode_model_file(model, layout) == model_bytes,
        f"{MODEL_FILE_NAME} is not the model that the history yields",
    )
    _expect(
        conclusion == history_file.conclusion, "the evaluators' conclusion does not follow from the history"
    )
    for key, value in summarise(history_file).items():
        _expect(summary.get(key) == value, f"'{key}' in {SUMMARY_FILE_NAME} does not follow from the history")
    _expect(
        hash_bulk(history).hex() == summary.get("history_file_hash"),
        f"{HISTORY_FILE_NAME} is not the file that was delivered",
    )
    if home is not None:
        _compare_with_chain(rules, history_file, summary, home)
    counter, total = itertools.count(1), archive.task_state.recorded
    with _blaming("the replay"):
        replayed = rules.history.replay(
            assignment,
            history_file.committees,
            data,
            history_file.slots,
            lambda: on_progress(next(counter), total),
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


def _open_data(history_file: HistoryFile, dataset: Dataset) -> tuple[TrainingData, Rows]:
    definition = history_file.assignment.definition
    declaration, fragments = cut_fragments(dataset.rows, history_file.shuffle_seed)
    _expect(declaration == definition.data, "the data is not the data that the task declared")
    with _blaming(HISTORY_FILE_NAME):
        check_definition(definition)
        split = DataSplit(definition, history_file.assignment.seed)
        data = TrainingData(definition, split, [fragments[index] for index in split.training])
        return data, split.open_fragments(split.test, [fragments[index] for index in split.test])


@translated()
def _compare_with_chain(rules: Rules, history_file: HistoryFile, summary: dict[str, Any], home: Path) -> None:
    reader = open_home(home)
    task = reader.query(queries.query_task, history_file.assignment.task)
    if task is None or task.history is None or reader.genesis.hash != history_file.genesis.hash:
        raise AuditFailed(f"the chain in {home} does not hold this task")
    on_chain = (task.assignment, task.committees, task.conclusion, task.history.header)
    claimed = (
        history_file.assignment,
        history_file.committees,
        history_file.conclusion,
        history_file.slots[-1].header,
    )
    _expect(on_chain == claimed, f"the chain in {home} paid for another history")
    is_named_truly = reader.query(queries.query_task_version, task.id) == rules.version
    _expect(
        is_named_truly, f"the chain in {home} ran this task under other rules than {HISTORY_FILE_NAME} names"
    )
    settlement = describe_settlement(NodeNamer(reader.read_nodes(), reader.home), task)
    for key, value in settlement.items():
        _expect(
            summary.get(key) == value, f"'{key}' in {SUMMARY_FILE_NAME} is not what the chain in {home} says"
        )
