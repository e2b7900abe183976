"""`explain` lives in `pouw_ray.formatting`, which needs it and may not import this package."""

from pouw_ray.formatting.diagnoses import explain

__all__ = ["explain"]
