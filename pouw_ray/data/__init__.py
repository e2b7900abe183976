"""Users' data. A reader for each format turns a file into arrays, and refuses what it might misread.

Start at `dataset.py`, the public class, and `reading.py`, which leads a file through these stages:

- `sources.py` says where the features and targets come from, and `options.py` what the user said of them.
- `files.py` opens it, and `formats.py` picks its reader: `delimited.py`, `json_lines.py`, `arff.py`,
  `libsvm.py`, `workbook.py`, `frames.py`, `numpy_files.py`, `idx.py` or `archives.py`. That gives arrays,
  which `arrays.py` checks, or a raw table (`table.py`) whose text lies in Arrow's memory (`strings.py`).
- Text is decoded by `code_pages.py`, and cut into cells with `delimiters.py` and `quotes.py`. `lines.py`
  finds the rows among the lines: `preamble.py` and `header.py` what is above them, `totals.py` their sums.
  `wrappings.py` takes off unusual quotes, and `row_labels.py` knows an index and the names of groups.
- `survey.py` decides what each column is, with `column.py` and `column_types.py`. `cells.py` reads one
  cell, `amounts.py` a number as people write it, `dates.py` a date, and `decimals.py` finds the decimal mark.
- `encode.py` and `targets.py` turn the columns into features and targets.

`limits.py` bounds how much is read. Every decision is recorded in a `Layout` (`layout.py`), which travels
with the model. With it, `features.py` and `matching.py` read new rows for a prediction just as the training
rows were read. The layout also names the reader's version, and `legacy.py` has what version 1 did otherwise.

Texts and folders of images, which are for pretrained models, are read by `raw/`.
"""

from pouw_ray.data.dataset import Dataset
from pouw_ray.data.features import read_features
from pouw_ray.data.layout import Layout

__all__ = ["Dataset", "Layout", "read_features"]
