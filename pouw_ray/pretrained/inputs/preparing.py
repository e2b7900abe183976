"""From raw data and a model's folder to rows: for training, again for an audit, and for predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.work import Rows
from pouw_ray.data import Dataset, Layout
from pouw_ray.data.options import ReadingOptions
from pouw_ray.data.raw import (
    Chats,
    Images,
    RawData,
    Texts,
    read_raw_again,
    read_raw_queries,
    take_raw_queries,
)
from pouw_ray.errors import InputError
from pouw_ray.pretrained.inputs import model_folder as folders
from pouw_ray.pretrained.inputs.chat import PLAIN_TEMPLATE_NOTE, make_plain_template
from pouw_ray.pretrained.inputs.classifying import encode_texts
from pouw_ray.pretrained.inputs.language import encode_for_training, encode_prompts
from pouw_ray.pretrained.inputs.pixels import ImageReader
from pouw_ray.pretrained.inputs.preprocessing import Preprocessing
from pouw_ray.pretrained.inputs.tokens import Encoded, Width


@dataclass(frozen=True, eq=False)
class Prepared:
    """Training data as one model takes it: tokens, int32 [rows, channels, max_length], or uint8 images."""

    dataset: Dataset
    preprocessing: Preprocessing
    # All that was guessed or left out, a line each, from the reading of the file onwards.
    notes: tuple[str, ...]
    # From a row's number to its text, its prompt, or its image's path.
    samples: Callable[[int], str]


@dataclass(frozen=True, eq=False)
class Queries:
    """Rows that a trained model is asked about. For a language model they are prompts to be continued."""

    features: NDArray[Any]
    # The true classes or numbers, if the data has them.
    targets: NDArray[Any] | None
    samples: Callable[[int], str]
    notes: tuple[str, ...]


def prepare_inputs(dataset: Dataset, model_folder: Path, max_length: int | None = None) -> Prepared:
    """Tokenise or resize for the model in a folder. What is to be learnt follows from the data."""
    if folders.takes_images(model_folder):
        if not isinstance(dataset.raw, Images):
            source = dataset.raw.source if dataset.raw else "the data"
            raise InputError(
                f"the model takes images, and {source} is not a folder of them; give one with "
                "a subfolder for each class, or choose a model for text"
            )
        if max_length is not None:
            raise InputError("--max-length counts tokens, and the model takes images; leave it out")
        return _prepare_images(dataset.raw, model_folder)
    data = dataset.read_as_text()
    _check_text_model(data, model_folder)
    return _prepare_texts(data, model_folder, max_length, None)


def prepare_again(preprocessing: Preprocessing, model_folder: Path, path: Path | Dataset) -> Prepared:
    """The same data gives the same rows, bit for bit. Data that was built in Python may come as a Dataset."""
    found = folders.hash_files(model_folder)
    if changed := [name for name, digest in preprocessing.files.items() if found.get(name) != digest]:
        raise InputError(
            f"{model_folder / changed[0]} is not the file that the data was prepared with; "
            "give the model that was trained from with --model"
        )
    if isinstance(path, Dataset):
        return prepare_inputs(path, model_folder, preprocessing.max_length)
    data = read_raw_again(path, preprocessing.reading)
    if isinstance(data, Images):
        return _prepare_images(data, model_folder)
    return _prepare_texts(data, model_folder, preprocessing.max_length, preprocessing.chat_template)


def prepare_queries(
    preprocessing: Preprocessing,
    model_folder: Path,
    data: Path | Sequence[str] | Sequence[tuple[str, str]],
    options: ReadingOptions | None = None,
) -> Queries:
    """One row for each example, in their order. `options` say how a file is written."""
    reading = preprocessing.reading
    if isinstance(data, PathLike):
        raw = read_raw_queries(Path(data), reading, options)
    else:
        raw = take_raw_queries(data, reading)
    if isinstance(raw, Images):
        encoded = ImageReader(model_folder).encode(raw)
    else:
        encoded = _encode_text_queries(raw, preprocessing, folders.open_tokenizer(model_folder))
    return Queries(encoded.features, raw.targets, encoded.samples, (*raw.notes, *encoded.notes))


def _encode_text_queries(data: RawData, preprocessing: Preprocessing, tokenizer: Any) -> Encoded:
    width = preprocessing.max_length or 0
    if isinstance(data, Texts) and preprocessing.objective != "language_model":
        return encode_texts(data, tokenizer, Width(width, width), preprocessing.has_token_types)
    is_chat = preprocessing.reading.format == "chats"
    template = preprocessing.chat_template or _choose_template(data, tokenizer)
    return encode_prompts(data, tokenizer, width, is_chat, template)


def _check_text_model(data: RawData, folder: Path) -> None:
    layout = data.layout
    if isinstance(data, Images):
        raise InputError(
            f"{data.source} holds images, and the model takes text; choose a model for images, such as "
            "google/vit-base-patch16-224"
        )
    if layout.objective == "language_model" and not folders.is_language_model(folder):
        cure = {
            "texts": ", or name a column to predict with --target",
            "completions": ", or if the answers are classes, name their column with --target",
        }.get(layout.format, "")
        raise InputError(
            f"{data.source} has {data.contents}, which is data for a model that writes text, "
            f"and this one does not; choose one such as distilbert/distilgpt2{cure}"
        )


def _prepare_texts(data: RawData, folder: Path, max_length: int | None, template: str | None) -> Prepared:
    tokenizer, layout = folders.open_tokenizer(folder), data.layout
    width = Width(max_length, folders.find_length_limit(folder, tokenizer))
    template, has_types = template or _choose_template(data, tokenizer), False
    if isinstance(data, Texts) and layout.objective != "language_model":
        has_types = len(layout.columns) == 2 and folders.has_token_types(folder, tokenizer)
        encoded = encode_texts(data, tokenizer, width, has_types)
    else:
        encoded = encode_for_training(data, tokenizer, width, template)
    preprocessing = replace(
        _start_record(data, folder),
        max_length=encoded.features.shape[2],
        has_token_types=has_types,
        chat_template=template,
    )
    _check_vocabulary(encoded, folder)
    return _gather(data, encoded, preprocessing, (PLAIN_TEMPLATE_NOTE,) if template else ())


def _choose_template(data: RawData, tokenizer: Any) -> str | None:
    return make_plain_template(tokenizer) if isinstance(data, Chats) and not tokenizer.chat_template else None


def _check_vocabulary(encoded: Encoded, folder: Path) -> None:
    size, highest = folders.read_config(folder).get("vocab_size"), int(encoded.features[:, 0].max())
    if size is not None and highest >= size:
        raise InputError(
            f"the tokenizer in {folder} gives token {highest:,}, and the model has only {size:,}; "
            "save the model with its own tokenizer"
        )


def _prepare_images(data: Images, folder: Path) -> Prepared:
    reader = ImageReader(folder)
    mean, std = reader.measure_normalisation()
    record = replace(_start_record(data, folder), image_mean=mean, image_std=std, image_shape=reader.shape)
    return _gather(data, reader.encode(data), record, ())


def _start_record(data: RawData, folder: Path) -> Preprocessing:
    layout, files = data.layout, folders.hash_files(folder)
    return Preprocessing(
        layout.objective, "image" if isinstance(data, Images) else "text", layout.labels, layout, files
    )


def _gather(data: RawData, encoded: Encoded, preprocessing: Preprocessing, more: tuple[str, ...]) -> Prepared:
    features, notes = encoded.features, (*data.notes, *more, *encoded.notes)
    targets = np.zeros(len(features), np.float32) if data.targets is None else data.targets
    layout = Layout(
        input_shape=features.shape[1:],
        element="uint8" if isinstance(data, Images) else "int32",
        labels=data.layout.labels,
        target=None if data.targets is None else data.layout.target,
    )
    dataset = Dataset(Rows(features, targets), layout, notes=notes, raw=data)
    return Prepared(dataset, preprocessing, notes, encoded.samples)
