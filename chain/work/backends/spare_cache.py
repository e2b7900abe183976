"""A folder for compiled kernels, for a user who may write neither beside the source nor in a home."""

import os
import stat
import tempfile
from pathlib import Path


def find_spare_cache() -> str | None:
    """It has the same name for all of a user's processes, so that only the first one compiles.

    Numba unpickles what it finds there. Anyone may create that name first, so the folder is used only if it
    is this user's own, and no other user can write to it.
    """
    try:
        folder = Path(tempfile.gettempdir(), f"pouw-kernels-{os.geteuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    is_open = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return (
        str(folder) if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not is_open else None
    )
