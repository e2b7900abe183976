"""Users' data. A reader for each format turns a file into arrays, and refuses what it might misread.

Start at `dataset.py`, the public class, and `reading.py`, which leads a file through these stages:

- `sources.py` says where the features and targets come from, and `options.py` what the user said of them.
- `files.py` opens it, and `formats.py` picks its reader: `delimited.py`, `json_lines.py`, `workbook.py`,
  `frames.py`, `numpy_files.py` or `idx.py`. That gives arrays, or a raw table (`table.py`) whose header
  `header.py` finds. `lines.py` makes such a table from lines of text, and `arrays.py` checks arrays.
- `survey.py` decides what each column is, with `column.py` and `column_types.py`. `cells.py` reads one
  cell, `amounts.py` a number as people write it, and `decimals.py` finds the decimal mark.
- `encode.py` and `targets.py` turn the columns into features and targets.

`limits.py` bounds how much is read. Every decision is recorded in a `Layout` (`layout.py`), which travels
with the model. With it, `features.py` and `matching.py` read new rows for a prediction just as the training
rows were read.

Texts and folders of images, which are for pretrained models, are read by `raw/`.
"""

from pouw_ray.data.dataset import Dataset
from pouw_ray.data.features import read_features
from pouw_ray.data.layout import Layout

__all__ = ["Dataset", "Layout", "read_features"]
