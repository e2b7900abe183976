"""A published model as one of transformers' own classes, so that its export loads wherever those do."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.pretrained.hub import PublishedModel, first_line
from pouw_ray.pretrained.inputs import Preprocessing, open_tokenizer, prepare_inputs
from pouw_ray.pretrained.provenance import Seeded, TargetScaling
from pouw_ray.pretrained.trainable import Trainable, Wrapper, draw_weights

# Of a uniform distribution with the deviation that transformers gives new layers, 0.02.
_NEW_WEIGHT_BOUND = 0.02 * math.sqrt(3)


class RowsToLogits(Wrapper):
    """Takes the rows that `inputs` makes: tokens [rows, channels, length], or images as bytes."""

    def __init__(self, model: nn.Module, preprocessing: Preprocessing, units: TargetScaling | None) -> None:
        super().__init__(model)
        self.preprocessing, self.units = preprocessing, units
        self.options = {"use_cache": False} if getattr(model.config, "use_cache", False) else {}
        if preprocessing.modality == "image":
            mean = torch.tensor(preprocessing.image_mean or (0.0,)).reshape(-1, 1, 1)
            deviation = torch.tensor(preprocessing.image_std or (1.0,)).reshape(-1, 1, 1)
            self.factor, self.shift = 1 / (255 * deviation), -mean / deviation

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        if self.preprocessing.modality == "image":
            inputs = {"pixel_values": rows.float() * self.factor + self.shift}
        else:
            inputs = {"input_ids": rows[:, 0].long(), "attention_mask": rows[:, 1].long()}
            if self.preprocessing.has_token_types and self.preprocessing.objective != "language_model":
                inputs["token_type_ids"] = rows[:, 2].long()
        logits: torch.Tensor = self.model(**inputs, **self.options).logits
        return logits * self.units.scale + self.units.offset if self.units else logits


def open_published(
    published: PublishedModel, dataset: Dataset, max_length: int | None, seed: int
) -> Trainable:
    prepared = prepare_inputs(dataset, published.folder, max_length)
    preprocessing, rows = prepared.preprocessing, prepared.dataset.rows
    model, seeded = load_model(published, preprocessing, seed)
    head = set(seeded)
    if preprocessing.objective == "language_model":
        _check_is_causal(model, published.name)
    else:
        body = set(model.base_model.parameters())
        head |= {name for name, parameter in model.named_parameters() if parameter not in body}
    if preprocessing.modality == "text":
        # They are most of a small model, and a batch touches few of them. A tied output layer freezes too.
        model.get_input_embeddings().requires_grad_(False)
    units = _choose_units(model, seeded, rows.targets) if preprocessing.objective == "regression" else None
    return Trainable(
        RowsToLogits(model, preprocessing, units),
        rows,
        prepared.dataset.layout,
        head,
        (prepared.dataset.summary, *prepared.notes),
        published,
        preprocessing,
        seeded,
        target_units=units,
    )


def load_model(
    published: PublishedModel, preprocessing: Preprocessing, seed: int
) -> tuple[Any, dict[str, Seeded]]:
    """The model in evaluation mode, and how the weights were drawn that its files lack."""
    try:
        with hush_transformers(), torch.random.fork_rng(devices=[]):
            model, report = _load(published, preprocessing)
    except InputError:
        raise
    # A config is a stranger's file, and transformers may raise anything over it.
    except Exception as error:
        problem = first_line(error)
        if "custom code" in problem:
            problem = "it needs code of its own, which is never run"
        purpose = f"{preprocessing.modality} {preprocessing.objective.replace('_', ' ')}"
        raise InputError(
            f"{published.name} does not load for {purpose} ({problem}); choose another model"
        ) from None
    lacking = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
    parameters = dict(model.named_parameters())
    seeded = {name: _choose_first_values(name, it) for name, it in parameters.items() if name in lacking}
    if 2 * len(seeded) > len(parameters):
        raise InputError(f"the weights of {published.name} do not fit its config; choose another model")
    draw_weights(model, seeded, seed)
    return model.eval(), seeded


def _load(published: PublishedModel, preprocessing: Preprocessing) -> tuple[Any, dict[str, Any]]:
    import transformers

    config = transformers.AutoConfig.from_pretrained(published.folder, trust_remote_code=False)
    if getattr(config, "quantization_config", None):
        raise InputError(f"{published.name} is quantized; choose the model that it was made from")
    kind: Any = transformers.AutoModelForCausalLM
    if preprocessing.objective != "language_model":
        kind = transformers.AutoModelForImageClassification
        config.id2label = dict(enumerate(preprocessing.labels or ("value",)))
        config.label2id = {label: number for number, label in config.id2label.items()}
        config.problem_type = "single_label_classification" if preprocessing.labels else "regression"
        if preprocessing.modality == "text":
            kind = transformers.AutoModelForSequenceClassification
            # A decoder classifies by its last token before the padding.
            config.pad_token_id = open_tokenizer(published.folder).pad_token_id
    loaded: tuple[Any, dict[str, Any]] = kind.from_pretrained(
        published.folder,
        config=config,
        dtype=torch.float32,
        # The default. A config may ask for a kernel from the hub instead, which is code.
        attn_implementation=None,
        use_safetensors=True,
        trust_remote_code=False,
        ignore_mismatched_sizes=True,
        output_loading_info=True,
    )
    return loaded


@contextmanager
def hush_transformers() -> Iterator[None]:
    """It warns of each new head, which is just what was asked for."""
    from transformers.utils import logging

    settings: Any = logging
    verbosity, had_bars = settings.get_verbosity(), settings.is_progress_bar_enabled()
    settings.set_verbosity(settings.CRITICAL)
    settings.disable_progress_bar()
    try:
        yield
    finally:
        settings.set_verbosity(verbosity)
        if had_bars:
            settings.enable_progress_bar()


def _choose_first_values(name: str, parameter: torch.Tensor) -> Seeded:
    if parameter.ndim > 1:
        return Seeded(bound=_NEW_WEIGHT_BOUND)
    # A weight of one axis is the gain of a norm.
    return Seeded(centre=1.0) if name.endswith("weight") else Seeded()


@torch.no_grad()
def _check_is_causal(model: Any, name: str) -> None:
    """An encoder such as BERT loads as a language model too, and would learn to read the next token off."""
    with hush_transformers():
        first, second = model(input_ids=torch.tensor([[1, 2], [1, 3]])).logits[:, 0]
    if (first - second).abs().max() > 1e-4 * first.abs().max():
        raise InputError(
            f"{name} is an encoder, which cannot continue a text; give it texts with labels, "
            "or choose a language model such as distilbert/distilgpt2"
        )


def _choose_units(
    model: nn.Module, seeded: dict[str, Seeded], targets: np.ndarray[Any, Any]
) -> TargetScaling | None:
    """A new head gives values near 0, and could never reach a price in its few hundred steps."""
    for name, layer in model.named_modules():
        if isinstance(layer, nn.Linear) and layer.out_features == 1 and f"{name}.weight" in seeded:
            offset = 0.0 if layer.bias is None else float(targets.mean(dtype=np.float64))
            scale = math.sqrt(np.square(targets.astype(np.float64) - offset).mean())
            return TargetScaling(name, offset, scale or 1.0)
    return None
