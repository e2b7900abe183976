"""The public face of a task."""

import warnings
from collections.abc import Mapping
from importlib.resources import as_file, files
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from msgspec.structs import asdict

from chain.errors import Invalid
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.task.document import read_document
from pouw_ray.task.order import DefinedTask, make_order
from pouw_ray.task.section import Section
from pouw_ray.task.settings import parse_settings

if TYPE_CHECKING:
    import torch

_NO_FILE = "the task"


class Task:
    """A description of the model to train, and of how to train it.

    `Task()` leaves every choice to the data, as does any key that is left out.
    """

    def __init__(self) -> None:
        self._settings = parse_settings({}, _NO_FILE)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        """Read a task file: JSON if its name ends in .json, and otherwise YAML."""
        document = read_document(Path(path))
        if document is None:
            raise InputError(f"{path} is empty; write a task in it, or leave it out to get the defaults")
        return cls._parse(document, str(path))

    @classmethod
    def from_dict(cls, mapping: Mapping[str, Any]) -> Self:
        """Take the keys of a task file."""
        return cls._parse(mapping, _NO_FILE)

    @classmethod
    def from_module(cls, module: "torch.nn.Sequential", /, **keys: Any) -> Self:
        """Take the layers from a module, but not its weights. `keys` are the other keys of a task file."""
        from pouw_ray.models.torch_bridge import layers_from_module

        model = Section(keys.get("model"), f"{_NO_FILE}: model").values
        if "layers" in model:
            raise InputError(f"{_NO_FILE}: the module gives the layers; remove layers from model")
        try:
            layers = [{layer.kind(): asdict(layer)} for layer in layers_from_module(module)]
        except Invalid as error:
            raise InputError(f"the module: {error.detail}") from None
        task = cls._parse({**keys, "model": {**model, "layers": layers}}, _NO_FILE)
        warnings.warn(
            "the module's weights are not used: training starts from the chain's seed", stacklevel=2
        )
        return task

    @classmethod
    def demo(cls) -> Self:
        """A small perceptron for `Dataset.digits()`."""
        with as_file(files("pouw_ray.task") / "demo.yaml") as path:
            return cls.read(path)

    @property
    def fee(self) -> float | None:
        """The coins that the task offers, if it says."""
        return self._settings.top.fee

    def define(self, dataset: Dataset, miners: int, seed: int) -> DefinedTask:
        """Settle every choice and cut the data into fragments. Raises InputError if it could not run."""
        return make_order(self._settings, dataset, miners, seed)

    @classmethod
    def _parse(cls, document: object, source: str) -> Self:
        task = cls()
        task._settings = parse_settings(document, source)
        return task
