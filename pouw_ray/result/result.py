"""A trained model, with the figures and the history that came with it."""

import json
import logging
import tempfile
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.runtime.files import write_atomically
from chain.codec import check_version
from chain.crypto.hashes import hash_bulk
from chain.ledger.state.ledger import Rules
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.slots import Slot
from chain.task.spec.data import DataSplit
from chain.work import Model
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import (
    NodeNamer,
    describe_settlement,
)
from pouw_ray.formatting.money import format_address
from pouw_ray.models.model_file import MODEL_FILE_NAME
from pouw_ray.pretrained.tuned import TunedModel
from pouw_ray.result.delivered import DeliveredModel, LayerListModel, measure_base_model, read_delivered
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history, encode_history
from pouw_ray.result.report.page import REPORT_FILE_NAME, ReportExtras, make_report
from pouw_ray.result.summary import summarise
from pouw_ray.result.usefulness import list_warnings, measure_constant_guess
from pouw_ray.task.submission import GraphJobMemo, JobMemo

if TYPE_CHECKING:
    import torch

SUMMARY_FILE_NAME = "result.json"
RESULT_VERSION = 1

logger = logging.getLogger(__name__)


class Result:
    """Get one from `Job.result` or `Result.load`."""

    def __init__(
        self,
        summary: dict[str, Any],
        delivered: DeliveredModel,
        history: bytes,
        report: bytes | None,
        base_model: str | None = None,
    ) -> None:
        self._summary, self._delivered, self._history, self._base_model = (
            summary,
            delivered,
            history,
            base_model,
        )
        # The page itself, because it shows test rows and blocks that no other file holds.
        self._report = report

    def __repr__(self) -> str:
        return f"<Result of task {self.task_id[:12]}: {self.test_metrics}>"

    @staticmethod
    def load(folder: str | PathLike[str], *, model: str | PathLike[str] | None = None) -> "Result":
        """`model` says where a pretrained model's base weights are, if not where they were for training."""
        folder = Path(folder)
        summary = read_summary(folder)
        report = read_part(folder, REPORT_FILE_NAME) if (folder / REPORT_FILE_NAME).is_file() else None
        delivered, history = read_delivered(folder), read_part(folder, HISTORY_FILE_NAME)
        return Result(summary, delivered, history, report, None if model is None else fspath(model))

    @property
    def task_id(self) -> str:
        return str(self._summary["task_id"])

    @property
    def test_metrics(self) -> dict[str, float]:
        return dict(self._summary["test_metrics"])

    @property
    def base_metrics(self) -> dict[str, float] | None:
        """A pretrained model's scores on the same test rows before training. None for a layer list."""
        return deepcopy(self._summary.get("base_metrics"))

    @property
    def constant_metrics(self) -> dict[str, float] | None:
        """What the best constant guess scores on the same test rows. The first release recorded none."""
        return deepcopy(self._summary.get("constant_metrics"))

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt that the model has learnt anything, each with what to change."""
        return list(self._summary.get("warnings", ()))

    @property
    def labels(self) -> list[str] | None:
        """The class of each of the model's outputs, or None for regression and language models."""
        labels = self._delivered.layout.labels
        return list(labels) if labels else None

    @cached_property
    def model(self) -> "torch.nn.Module":
        """The trained model, in evaluation mode.

        A layer list gives stock layers that take unscaled features, and a published model gives transformers'
        own class. A user's module gives a stand-in that only predicts; see `state_dict`.
        """
        delivered = self._delivered
        if not isinstance(delivered, TunedModel):
            from pouw_ray.models.torch_bridge import to_module

            return to_module(delivered.model)

        from pouw_ray.pretrained.torch_forms import GraphModule, load_base_model, load_training

        published = delivered.find_base_model(self._base_model)
        if published is None:
            return GraphModule(delivered).eval()
        module: torch.nn.Module = load_training(delivered, load_base_model(delivered, published))
        return module

    def state_dict(self) -> dict[str, "torch.Tensor"]:
        """All the weights, with adapters merged: for the user's own module, or else those of `model`."""
        delivered = self._delivered
        if isinstance(delivered, TunedModel) and delivered.provenance.base_model is None:
            from pouw_ray.pretrained.torch_forms import make_module_state

            return make_module_state(delivered)
        return dict(self.model.state_dict())

    def export(self, folder: str | PathLike[str], *, adapter: bool = False) -> None:
        """Write a folder that transformers loads, or with `adapter` only the adapters, for peft."""
        delivered, folder = self._delivered, Path(folder)
        published = delivered.find_base_model(self._base_model) if isinstance(delivered, TunedModel) else None
        if published is None or not isinstance(delivered, TunedModel):
            raise InputError(
                "only a model that was trained with --model exports; use Result.state_dict() in Python"
            )
        if (folder / SUMMARY_FILE_NAME).exists():
            raise InputError(
                f"{folder} holds a result, whose model would be overwritten; name another folder"
            )

        from pouw_ray.pretrained.export import export_model

        export_model(delivered, published, folder, adapter)

    def to_dict(self) -> dict[str, Any]:
        """What result.json holds."""
        return deepcopy(self._summary)

    def save(self, folder: str | PathLike[str]) -> None:
        """An earlier result in the folder is replaced, and other files are left alone."""
        folder = Path(folder)
        parts = {
            MODEL_FILE_NAME: self._delivered.encode(),
            HISTORY_FILE_NAME: self._history,
            REPORT_FILE_NAME: self._report or self._make_bare_report(),
            SUMMARY_FILE_NAME: (json.dumps(self._summary, indent=2) + "\n").encode(),
        }
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # All are written before any replaces its forerunner, so a full disk spoils no earlier result.
            with tempfile.TemporaryDirectory(prefix=".", dir=folder) as staging:
                for name, data in parts.items():
                    write_atomically(Path(staging, name), data)
                for name in parts:
                    Path(staging, name).replace(folder / name)
        except OSError as error:
            raise InputError(f"cannot write the result to {folder}: {error.strerror}") from None

    @translated()
    def _make_bare_report(self) -> bytes:
        return make_report(self._summary, decode_history(self._history)[1], self._delivered, ReportExtras())


def read_part(folder: Path, name: str) -> bytes:
    try:
        return (folder / name).read_bytes()
    except OSError as error:
        raise InputError(f"{folder} is not a result: cannot read {name} ({error.strerror})") from None


@translated()
def read_summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads(read_part(folder, SUMMARY_FILE_NAME))
        check_version(str(folder / SUMMARY_FILE_NAME), int(summary["version"]), RESULT_VERSION)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{folder / SUMMARY_FILE_NAME} is damaged") from None
    return dict(summary)


def assemble_result(
    genesis: Genesis,
    rules: Rules,
    namer: NodeNamer,
    task: TaskRecord,
    slots: Sequence[Slot],
    model: Model,
    memo: JobMemo,
    extras: ReportExtras,
    backends: dict[str, list[str]],
) -> Result:
    if task.conclusion is None:
        raise ValueError("only an evaluated task has a result")
    history_file = rules.history_type(
        genesis, task.terms, task.committees, task.conclusion, memo.shuffle_seed, tuple(slots)
    )
    history = encode_history(rules, history_file)
    delivered: DeliveredModel = LayerListModel(model, memo.layout)
    if isinstance(memo, GraphJobMemo) and model.config.graph_model:
        description = bytes(extras.read_weight(model.config.graph_model.description_hash))
        delivered = TunedModel.gather(model, description, memo.provenance.base_folder, extras.read_weight)
    summary = {
        "version": RESULT_VERSION,
        **summarise(history_file),
        **describe_settlement(namer, task),
        "names": {format_address(seat.node): namer.name(seat.node) for seat in task.seats},
        "backends": backends,
        "labels_path": memo.labels_path,
        "model_file_hash": hash_bulk(delivered.encode()).hex(),
        "history_file_hash": hash_bulk(history).hex(),
    }
    if isinstance(delivered, TunedModel):
        summary |= delivered.provenance.describe() | {"base_metrics": None}
    definition, split = task.terms.definition, DataSplit(task.terms.definition, task.terms.seed)
    test = split.open_fragments(split.test, extras.test_fragments) if extras.test_fragments else None
    constant = None if test is None else measure_constant_guess(definition, model, test)
    warnings = list_warnings(history_file, summary["test_metrics"], constant, len(test or ()))
    summary |= {"constant_metrics": constant, "warnings": warnings}
    for warning in warnings:
        logger.warning("warning: %s", warning)
    try:
        if isinstance(delivered, TunedModel) and test is not None:
            summary["base_metrics"] = measure_base_model(definition, model, test, extras.read_weight)
        report = make_report(summary, history_file, delivered, extras)
    except Exception as error:
        # The model is paid for. No picture of it, such as one that runs out of memory, may stand in its way.
        logger.warning("the report will lack the test part and the blocks: %r", error)
        report = None
    return Result(summary, delivered, history, report)
