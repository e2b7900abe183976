"""Users' data. A reader for each format turns a file into arrays, and refuses what it might misread.

Start at `dataset.py`, the public class, and `reading.py`, which leads a file through these stages:

- `files.py` opens it, and `formats.py` picks its reader: `delimited.py`, `json_lines.py`, `workbook.py`,
  `frames.py`, `numpy_files.py` or `idx.py`. That gives arrays, or a raw table (`table.py`) whose header
  `header.py` finds.
- `survey.py` decides what each column is, with `column.py` and `column_types.py`.
- `encode.py` and `targets.py` turn the columns into features and targets.

Every decision is recorded in a `Layout`, which travels with the model. With it, `features.py` and
`matching.py` read new rows for a prediction just as the training rows were read.

Texts and folders of images, which are for pretrained models, are read by `raw/`.
"""

from pouw_ray.data.dataset import Dataset
from pouw_ray.data.features import read_features
from pouw_ray.data.layout import Layout

__all__ = ["Dataset", "Layout", "read_features"]
