"""`pouw predict`: a result's model applied to a file, as CSV."""

import csv
from pathlib import Path
from typing import TextIO

import numpy as np

from chain.work import predict
from pouw_ray.data import read_features
from pouw_ray.data.cells import as_number, printable
from pouw_ray.data.options import Names, make_options
from pouw_ray.errors import InputError
from pouw_ray.models.model_file import MODEL_FILE_NAME, read_model_file

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_predictions(
    result_dir: Path,
    data: Path,
    out: TextIO,
    *,
    missing: Names = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> None:
    """One line for each row of `data`. Nothing is written unless the whole file could be read.

    The keywords are those of `Dataset.read`.
    """
    options = make_options(missing, encoding, delimiter, decimal, header, sheet)
    if not (result_dir / MODEL_FILE_NAME).exists():
        raise InputError(f"{result_dir} holds no {MODEL_FILE_NAME}; name the --out folder of pouw train")
    model, layout = read_model_file(result_dir / MODEL_FILE_NAME)
    predictions = predict(model, read_features(data, layout, options))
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
