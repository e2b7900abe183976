"""Giving a store's free pages back to the file system. By itself LMDB only uses them again."""

import os
import shutil
from pathlib import Path

import lmdb

from actors.runtime.files import sync_folder
from actors.runtime.store import StoreError


def compact(path: Path) -> None:
    """The caller holds the node's lock, and has closed its store. A crash leaves the old file or the new."""
    spare = path / "compacted"
    try:
        shutil.rmtree(spare, ignore_errors=True)
        spare.mkdir(mode=0o700)
        with lmdb.open(str(path), readonly=True) as environment:
            environment.copy(str(spare), compact=True)
        (spare / "data.mdb").chmod(0o600)
        with (spare / "data.mdb").open("rb") as file:
            os.fsync(file.fileno())
        # A reader may still have the old file open, and this one counts that file's transactions.
        (path / "lock.mdb").unlink(missing_ok=True)
        (spare / "data.mdb").replace(path / "data.mdb")
        sync_folder(path)
    except (lmdb.Error, OSError) as error:
        raise StoreError(f"cannot shrink the store {path} (is the disk full?): {error}") from None
    finally:
        shutil.rmtree(spare, ignore_errors=True)
