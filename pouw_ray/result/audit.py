"""`pouw audit`: from the data and the history alone, rebuild the model and replay every iteration."""

import dataclasses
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
from chain.work import ReadWeight, Rows, TrainingConfig, read_no_weight
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import NodeNamer, describe_settlement
from pouw_ray.ledger import open_home
from pouw_ray.models.model_file import MODEL_FILE_NAME
from pouw_ray.pretrained.tuned import TunedModel
from pouw_ray.result.audit_failure import AuditFailed, expect
from pouw_ray.result.audit_origins import check_origins
from pouw_ray.result.audit_threads import replay_miners
from pouw_ray.result.delivered import measure_base_model, read_delivered
from pouw_ray.result.entries import list_kept
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history
from pouw_ray.result.result import SUMMARY_FILE_NAME, read_part, read_summary
from pouw_ray.result.summary import summarise
from pouw_ray.result.usefulness import measure_constant_guess

# What the first release did not write into result.json.
_LATER_KEYS = (
    *("assurance", "replayed_share", "halt", "rollbacks", "discarded_iterations"),
    *("burnt", "subsidies", "dismissed"),
)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (Invalid, UpgradeNeededError) as error:
        raise AuditFailed(f"{name}: {error}") from None


def audit_result(
    folder: Path,
    data_path: Path,
    labels: Path | None = None,
    home: Path | None = None,
    on_progress: Callable[[int, int], object] = lambda done, total: None,
    base_model: str | None = None,
) -> dict[str, Any]:
    """Cheap checks come first. With a `home`, the result must also be the one that its chain paid for."""
    summary, history, model_bytes = (
        read_summary(folder),
        read_part(folder, HISTORY_FILE_NAME),
        read_part(folder, MODEL_FILE_NAME),
    )
    with _blaming(HISTORY_FILE_NAME):
        rules, history_file = decode_history(history)
    expect(
        hash_bulk(model_bytes).hex() == summary.get("model_file_hash"),
        f"{MODEL_FILE_NAME} is not the file that was delivered",
    )
    delivered = read_delivered(folder)
    labels = labels or _find_labels(data_path, summary.get("labels_path"))
    if isinstance(delivered, TunedModel):
        _check_is_declared(delivered, history_file.assignment.definition.config)
        read_weight, rows, origins = check_origins(delivered, summary, base_model, data_path, labels)
    elif history_file.assignment.definition.config.graph_model:
        raise AuditFailed(f"{MODEL_FILE_NAME} is not the model that the history yields")
    elif base_model is not None:
        raise InputError("this result started from no pretrained model; leave --model out")
    else:
        read_weight, origins = read_no_weight, {}
        rows = Dataset.read_like(data_path, delivered.layout, labels).rows
    data, test = _open_data(history_file, rows, read_weight)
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
    expect(archive.task_state.ending == "trained", "the history does not end in a trained model")
    conclusion, model = rules.history.conclude(archive, data, test)
    expect(
        dataclasses.replace(delivered, model=model).encode() == model_bytes,
        f"{MODEL_FILE_NAME} is not the model that the history yields",
    )
    expect(
        conclusion == history_file.conclusion, "the evaluators' conclusion does not follow from the history"
    )
    _check_figures(history_file, summary, summarise(history_file), "does not follow from the history")
    expect(
        hash_bulk(history).hex() == summary.get("history_file_hash"),
        f"{HISTORY_FILE_NAME} is not the file that was delivered",
    )
    if summary.get("base_metrics") is not None:
        is_true = origins and summary["base_metrics"] == measure_base_model(
            assignment.definition, model, test, read_weight
        )
        expect(bool(is_true), f"'base_metrics' in {SUMMARY_FILE_NAME} are not those of the base model")
    constant = measure_constant_guess(assignment.definition, model, test)
    expect(
        summary.get("constant_metrics") in (None, constant),
        f"'constant_metrics' in {SUMMARY_FILE_NAME} are not those of a constant guess",
    )
    if home is not None:
        _compare_with_chain(rules, history_file, summary, home)
    counter, total = itertools.count(1), len(list_kept(history_file))
    with _blaming("the replay"):
        replayed = rules.history.replay(
            assignment,
            history_file.committees,
            data,
            history_file.slots,
            lambda: on_progress(next(counter), total),
            replay_miners,
        )
    return {
        "ok": True,
        "task_id": summary["task_id"],
        "history": summary["history"],
        "replayed": replayed,
        "model_hash": conclusion.model_hash.hex(),
        "test_metrics": summary["test_metrics"],
        "constant_metrics": constant,
        "convictions": [miner for miner in summary["miners"] if miner["offence"]],
        **origins,
    }


def _check_figures(
    history_file: HistoryFile, summary: dict[str, Any], expected: dict[str, Any], fault: str
) -> None:
    """Only a result from before there were budgets may lack the later keys."""
    optional = () if history_file.assignment.budget else _LATER_KEYS
    for key, value in expected.items():
        is_true = summary[key] == value if key in summary else key in optional
        expect(is_true, f"'{key}' in {SUMMARY_FILE_NAME} {fault}")


def _check_is_declared(tuned: TunedModel, config: TrainingConfig) -> None:
    """The hashes in result.json show only damage, since a forger would compute them again."""
    expect(tuned.model.config == config, f"{MODEL_FILE_NAME} is not the model that the history yields")
    expect(
        config.graph_model is not None
        and config.graph_model.description_hash == hash_bulk(tuned.description),
        f"the layout and the provenance in {MODEL_FILE_NAME} are not those that the task declared",
    )


def _find_labels(data_path: Path, recorded: object) -> Path | None:
    """Labels that were in a file of their own are looked for beside the data, then where they were."""
    if not isinstance(recorded, str):
        return None
    return next(
        (it for it in (data_path.with_name(Path(recorded).name), Path(recorded)) if it.is_file()), None
    )


def _open_data(history_file: HistoryFile, rows: Rows, read_weight: ReadWeight) -> tuple[TrainingData, Rows]:
    definition = history_file.assignment.definition
    declaration, fragments = cut_fragments(rows, history_file.shuffle_seed)
    expect(declaration == definition.data, "the data is not the data that the task declared")
    with _blaming(HISTORY_FILE_NAME):
        check_definition(definition)
        split = DataSplit(definition, history_file.assignment.seed)
        data = TrainingData(definition, split, [fragments[index] for index in split.training], read_weight)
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
    expect(on_chain == claimed, f"the chain in {home} paid for another history")
    is_named_truly = reader.query(queries.query_task_version, task.id) == rules.version
    expect(
        is_named_truly, f"the chain in {home} ran this task under other rules than {HISTORY_FILE_NAME} names"
    )
    settlement = describe_settlement(NodeNamer(reader.read_nodes(), reader.home), task)
    claims = {key: _adopt_labels(summary[key], value) for key, value in settlement.items() if key in summary}
    _check_figures(history_file, claims, settlement, f"is not what the chain in {home} says")


def _adopt_labels(claimed: Any, found: Any) -> Any:
    """A result's list of nodes, as the auditing home would have written it.

    The chain holds neither names nor sites. A home has names only for its own nodes, which decide the order,
    and a node may have left its site since. Only a name that this home knows to be another is a fault.
    """
    if not (isinstance(claimed, list) and isinstance(found, list) and len(claimed) == len(found)):
        return claimed
    rest, adopted = [it for it in claimed if isinstance(it, dict)], []
    for entry in found:
        match = next((it for it in rest if it.get("address") == entry["address"]), None)
        if match is None:
            return claimed
        rest.remove(match)
        name = entry["name"] and (match.get("name") or entry["name"])
        adopted.append(match | {"name": name, "site": entry["site"]})
    return adopted
