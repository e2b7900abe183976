"""`chain` and `actors` are common names, and Python would load a user's file of that name instead."""

import sys
from importlib.machinery import PathFinder
from pathlib import Path

from pouw_ray.errors import InputError


def check_packages(*, for_workers: bool = False) -> None:
    """Refuse to go on if another module would be imported in place of `chain` or `actors`.

    `for_workers` also checks the folder that the program was started in, where Ray's workers look.
    """
    root = Path(__file__).resolve().parent.parent
    folders = [str(Path.cwd()), *sys.path] if for_workers else sys.path
    for name in ("chain", "actors"):
        spec = PathFinder.find_spec(name, folders)
        if spec and spec.origin and Path(spec.origin).resolve().parent.parent != root:
            is_another_copy = (Path(spec.origin).parent.parent / "pouw_ray").is_dir()
            if not is_another_copy:
                raise InputError(
                    f"{spec.origin} hides pouw-ray's own package '{name}'; rename it, or run elsewhere"
                )
