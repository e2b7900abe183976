"""The public face of a task."""

import warnings
from collections.abc import Mapping
from importlib.resources import as_file, files
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from msgspec import Meta
from msgspec.structs import asdict

from chain.codec import U63
from chain.errors import Invalid
from chain.task.spec.definition import MAX_MINERS
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.task.document import read_document
from pouw_ray.task.order import Circumstances, DefinedTask, define_layer_list, finish_fine_tuning
from pouw_ray.task.section import Section, convert
from pouw_ray.task.settings import parse_settings

if TYPE_CHECKING:
    import torch

_NO_FILE = "the task"
_MODEL_KEYS = ("lora", "revision", "max_length", "head_learning_rate")


class Task:
    """A description of the model to train, and of how to train it.

    `Task()` leaves every choice to the data, as does any key that is left out.
    """

    def __init__(self) -> None:
        self._keys: dict[str, Any] = {}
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
    def from_pretrained(cls, model: "str | PathLike[str] | torch.nn.Module", /, **keys: Any) -> Self:
        """Fine-tune a model: a name on the Hugging Face hub, a folder, or a module with its weights.

        `keys` are those of a task file. `lora`, `revision`, `max_length` and `head_learning_rate` may also be
        given directly. A module trains the parameters that require a gradient, and is itself left unchanged.
        """
        section = Section(keys.get("model"), f"{_NO_FILE}: model").values
        section |= {key: keys.pop(key) for key in _MODEL_KEYS if key in keys}
        if "pretrained" in section:
            raise InputError(f"{_NO_FILE}: the first argument gives the model; remove pretrained from model")
        if isinstance(model, str | PathLike):
            return cls._parse({**keys, "model": {**section, "pretrained": fspath(model)}}, _NO_FILE)

        import torch

        if not isinstance(model, torch.nn.Module):
            raise InputError(
                f"from_pretrained takes a name, a folder or a torch module, not a {type(model).__name__}"
            )
        return cls._parse({**keys, "model": section}, _NO_FILE, model)

    @classmethod
    def demo(cls) -> Self:
        """A small perceptron for `Dataset.digits()`."""
        with as_file(files("pouw_ray.task") / "demo.yaml") as path:
            return cls.read(path)

    @property
    def fee(self) -> float | None:
        """The coins that the task offers, if it says."""
        return self._settings.top.fee

    @property
    def assurance(self) -> str:
        """`sampled` if auditors replay some of the iterations, and `full` if they replay all."""
        return self._settings.top.assurance

    def define(
        self, dataset: Dataset, miners: int | None, seed: int, where: Circumstances | None = None
    ) -> DefinedTask:
        """Settle every choice and cut the data into fragments. Raises InputError if it could not run."""
        settings, where = self._settings, where or Circumstances()
        if miners is None and not settings.is_fine_tuning:
            miners = where.available_miners
        if miners is not None:
            miners = convert(miners, Annotated[int, Meta(ge=2, le=MAX_MINERS)], "the number of miners")
        seed = convert(seed, U63, "the seed")
        settings.check_keys_suit_model()
        try:
            if miners is not None and not settings.is_fine_tuning:
                return define_layer_list(settings, dataset, miners, seed, where)

            # It loads torch, which a layer list should not wait for.
            from pouw_ray.task.fine_tuning import define_fine_tuning

            return finish_fine_tuning(settings, define_fine_tuning(settings, dataset, miners, seed, where))
        except Invalid as error:
            problem = error.detail or str(error)
            if settings.layers:
                problem = settings.layers.in_users_terms(problem, has_bins=bool(settings.model.bins))
            raise InputError(f"{settings.source}: {problem}") from None

    def _apply_flags(
        self, pretrained: str | None, lora: int | None, max_length: int | None, assurance: str | None
    ) -> Self:
        """With the flags of the command line in the place of the file's keys. None leaves a key as it is."""
        model = dict(self._keys.get("model") or {})
        if pretrained is not None and model.get("pretrained") not in (None, pretrained):
            model.pop("revision", None)
        rank = {**model["lora"], "rank": lora} if isinstance(model.get("lora"), Mapping) else lora
        changes = {"pretrained": pretrained, "lora": None if lora is None else rank, "max_length": max_length}
        model |= {key: value for key, value in changes.items() if value is not None}
        keys = {**self._keys, "model": model} | ({} if assurance is None else {"assurance": assurance})
        return self._parse(keys, self._settings.source)

    @classmethod
    def _parse(cls, document: object, source: str, module: "torch.nn.Module | None" = None) -> Self:
        task = cls()
        task._settings = parse_settings(document, source, module)
        task._keys = Section(document, source).values
        return task
