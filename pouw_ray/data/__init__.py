"""Users' data. A reader for each format turns a file into arrays, and refuses what it might misread."""

from pouw_ray.data.dataset import Dataset
from pouw_ray.data.features import read_features
from pouw_ray.data.layout import Layout

__all__ = ["Dataset", "Layout", "read_features"]
