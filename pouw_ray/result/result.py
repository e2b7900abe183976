"""A trained model, with the figures and the history that came with it."""

import json
import logging
import tempfile
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.runtime.files import write_atomically
from chain.codec import check_version
from chain.crypto.hashes import hash_bulk
from chain.ledger.state.ledger import Rules
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.slots import Slot
from chain.work import Model
from pouw_ray.data import Layout
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import NodeNamer, describe_payouts, describe_slashed
from pouw_ray.formatting.money import format_address, to_coins
from pouw_ray.models.model_file import MODEL_FILE_NAME, encode_model_file, read_model_file
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history, encode_history
from pouw_ray.result.report.page import REPORT_FILE_NAME, ReportExtras, make_report
from pouw_ray.result.summary import summarise
from pouw_ray.task.submission import JobMemo

if TYPE_CHECKING:
    import torch

SUMMARY_FILE_NAME = "result.json"
RESULT_VERSION = 1

logger = logging.getLogger(__name__)


class Result:
    """Get one from `Job.result` or `Result.load`."""

    def __init__(
        self, summary: dict[str, Any], model: Model, layout: Layout, history: bytes, report: bytes | None
    ) -> None:
        self._summary, self._model, self._layout, self._history = summary, model, layout, history
        # The page itself, because it shows test rows and blocks that no other file holds.
        self._report = report

    def __repr__(self) -> str:
        return f"<Result of task {self.task_id[:12]}: {self.test_metrics}>"

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Result":
        folder = Path(folder)
        summary = read_summary(folder)
        report = read_part(folder, REPORT_FILE_NAME) if (folder / REPORT_FILE_NAME).is_file() else None
        return Result(
            summary, *read_model_file(folder / MODEL_FILE_NAME), read_part(folder, HISTORY_FILE_NAME), report
        )

    @property
    def task_id(self) -> str:
        return str(self._summary["task_id"])

    @property
    def test_metrics(self) -> dict[str, float]:
        return dict(self._summary["test_metrics"])

    @property
    def labels(self) -> list[str] | None:
        """The class of each of the model's outputs, or None for regression."""
        return list(self._layout.labels) if self._layout.labels else None

    @cached_property
    def model(self) -> "torch.nn.Module":
        """Made of stock layers only. It takes unscaled features."""
        from pouw_ray.models.torch_bridge import to_module

        return to_module(self._model)

    def to_dict(self) -> dict[str, Any]:
        """What result.json holds."""
        return deepcopy(self._summary)

    def save(self, folder: str | PathLike[str]) -> None:
        """An earlier result in the folder is replaced, and other files are left alone."""
        folder = Path(folder)
        parts = {
            MODEL_FILE_NAME: encode_model_file(self._model, self._layout),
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
        return make_report(
            self._summary, decode_history(self._history)[1], self._model, self._layout, ReportExtras()
        )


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


def describe_settlement(namer: NodeNamer, task: TaskRecord) -> dict[str, Any]:
    """The figures that only the chain knows."""
    return {
        "blocks": task.blocks,
        "fee": to_coins(task.fee_atoms),
        "payouts": describe_payouts(namer, task),
        "slashed": describe_slashed(namer, task),
    }


def assemble_result(
    genesis: Genesis,
    rules: Rules,
    namer: NodeNamer,
    task: TaskRecord,
    slots: Sequence[Slot],
    model: Model,
    memo: JobMemo,
    extras: ReportExtras,
) -> Result:
    if task.conclusion is None:
        raise ValueError("only an evaluated task has a result")
    history_file = rules.history_type(
        genesis, task.terms, task.committees, task.conclusion, memo.shuffle_seed, tuple(slots)
    )
    history = encode_history(rules, history_file)
    summary = {
        "version": RESULT_VERSION,
        **summarise(history_file),
        **describe_settlement(namer, task),
        "names": {format_address(seat.node): namer.name(seat.node) for seat in task.seats},
        "labels_path": memo.labels_path,
        "model_file_hash": hash_bulk(encode_model_file(model, memo.layout)).hex(),
        "history_file_hash": hash_bulk(history).hex(),
    }
    try:
        report = make_report(summary, history_file, model, memo.layout, extras)
    except Exception as error:
        # The model is paid for. No picture of it, such as one that runs out of memory, may stand in its way.
        logger.warning("the report will lack the test part and the blocks: %r", error)
        report = None
    return Result(summary, model, memo.layout, history, report)
