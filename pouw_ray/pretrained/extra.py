"""The libraries of the extra `transformers`, which are imported only when a pretrained model is named."""

import importlib
from typing import Any

from pouw_ray.errors import InputError


def import_extra(module: str = "transformers") -> Any:
    """Import transformers, Pillow or a part of them, or say in one line how to install them."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        missing = (error.name or module).partition(".")[0]
        raise InputError(
            f"a pretrained model needs {'Pillow' if missing == 'PIL' else missing}, which is missing; "
            "run: pip install 'pouw-ray[transformers]'"
        ) from None
