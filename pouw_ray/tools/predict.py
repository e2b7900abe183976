"""`pouw predict`: a result's model applied to a file, as CSV."""

import csv
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from chain.work import measure_lengths, predict
from pouw_ray.data import Layout, read_features
from pouw_ray.data.cells import as_number, printable
from pouw_ray.data.formats import Reader
from pouw_ray.data.matching import list_expected_names
from pouw_ray.data.options import Names, ReadingOptions, make_options
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError
from pouw_ray.errors.translation import translated
from pouw_ray.models.model_file import MODEL_FILE_NAME
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.inputs import open_tokenizer, prepare_queries
from pouw_ray.pretrained.tuned import TunedModel
from pouw_ray.result.delivered import read_delivered

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_logger = logging.getLogger(__name__)


def write_predictions(
    result_dir: Path,
    data: Path | Sequence[str],
    out: TextIO,
    *,
    base_model: str | None = None,
    max_new_tokens: int = 64,
    missing: Names = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    keep: Names = (),
    date_order: str | None = None,
) -> None:
    """One line for each row of `data`. Nothing is written unless the whole file could be read.

    `data` is a file, or the texts themselves. The keywords from `missing` on are those of `Dataset.read`.
    """
    options = make_options(missing, encoding, delimiter, decimal, header, sheet, keep, date_order)
    if not (result_dir / MODEL_FILE_NAME).exists():
        raise InputError(f"{result_dir} holds no {MODEL_FILE_NAME}; name the --out folder of pouw train")
    delivered = read_delivered(result_dir)
    if not isinstance(delivered, TunedModel):
        if base_model is not None:
            raise InputError("this result started from no pretrained model; leave --model out")
        features = read_features(_require_file(data), delivered.layout, options)
        _write_table(predict(delivered.model, features), delivered.layout, out)
        return
    published, features = delivered.find_base_model(base_model), _read_queries(delivered, data, options)
    if published and delivered.model.config.loss == "next_token":
        _write_continuations(delivered, published, features, max_new_tokens, out, isinstance(data, Path))
    else:
        with translated():
            predictions = predict(delivered.model, features, None, delivered.open_weights(published))
        _write_table(predictions, delivered.layout, out)


def _require_file(data: Path | Sequence[str]) -> Path:
    if not isinstance(data, Path):
        raise InputError("--prompt is for a model that takes text; give a file in its place")
    return data


def _read_queries(tuned: TunedModel, data: Path | Sequence[str], options: ReadingOptions) -> NDArray[Any]:
    preprocessing = tuned.provenance.preprocessing
    if preprocessing is None:
        return _read_for_module(tuned, _require_file(data), options)
    with tuned.unpack_small_files() as folder:
        queries = prepare_queries(preprocessing, folder, data, options)
    for note in queries.notes:
        _logger.warning("%s", note)
    return queries.features


def _read_for_module(tuned: TunedModel, path: Path, options: ReadingOptions) -> NDArray[Any]:
    """A module takes an array in the shape that it has in the file, and its integers exactly."""
    expected, content = tuned.graph.input, Reader().read(path, options, list_expected_names(tuned.layout))
    if isinstance(content, RawTable) or content.features.shape[1:] != expected.shape:
        found = read_features(path, tuned.layout, options).reshape(-1, *expected.shape)
    else:
        found = content.features
    with np.errstate(all="ignore"):
        features = found.astype(expected.dtype)
    fits = np.isfinite(features) if expected.dtype == "float32" else features == found
    if not fits.all():
        place = tuple(np.argwhere(~fits)[0])
        raise InputError(
            f"{path}, row {place[0] + 1}: the model takes {expected.dtype} values, not {found[place]}"
        )
    return features


def _write_continuations(
    tuned: TunedModel,
    published: PublishedModel,
    prompts: NDArray[Any],
    max_new_tokens: int,
    out: TextIO,
    as_csv: bool,
) -> None:
    from pouw_ray.pretrained.torch_forms import continue_prompt, load_base_model, load_training

    model, tokenizer = (
        load_training(tuned, load_base_model(tuned, published)),
        open_tokenizer(published.folder),
    )
    writer = csv.writer(out, lineterminator="\n")
    if as_csv:
        writer.writerow(["prediction"])
    for row, length in zip(prompts, measure_lengths(prompts), strict=True):
        text = continue_prompt(model, tokenizer, row[0, :length].tolist(), max_new_tokens)
        if as_csv:
            writer.writerow([_as_inert_text(text, out.isatty())])
        else:
            print("\n".join(map(printable, text.split("\n"))) if out.isatty() else text, file=out)
        out.flush()


def _write_table(predictions: NDArray[np.float64], layout: Layout, out: TextIO) -> None:
    writer = csv.writer(out, lineterminator="\n")
    if layout.labels is None:
        writer.writerow(["prediction"])
        writer.writerows([f"{value:.7g}"] for value in predictions)
        return
    labels = [_as_inert_text(label, out.isatty()) for label in layout.labels]
    writer.writerow(["prediction", "confidence"])
    best = zip(np.argmax(predictions, axis=1), np.max(predictions, axis=1), strict=True)
    writer.writerows([labels[number], f"{confidence:.4f}"] for number, confidence in best)


def _as_inert_text(label: str, is_for_terminal: bool) -> str:
    """A label that neither a spreadsheet nor a terminal will act on. Numbers such as -1 stay numbers."""
    label = printable(label) if is_for_terminal else label
    return f"'{label}" if label.startswith(_FORMULA_STARTS) and as_number(label) is None else label
