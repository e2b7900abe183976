"""Finding that an LMDB file was cut short. Reading a mapped page beyond its end would kill the process."""

import subprocess
import sys
from pathlib import Path

import lmdb

# The verifier walks the tree and the list of free pages. It looks only at the first page of a long value, so
# the values are read too. The open snapshot keeps a live writer from reusing pages meanwhile.
_PROBE = """
import resource, sys
import lmdb, lmdb.verify

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
print("started", flush=True)
with lmdb.open(sys.argv[1], readonly=True, map_size=int(sys.argv[2])) as store, store.begin() as snapshot:
    if lmdb.verify.verify(sys.argv[1]):
        sys.exit(1)
    for _ in snapshot.cursor():
        pass
"""


def is_truncated(environment: lmdb.Environment, path: Path) -> bool:
    """Whether the file lacks a page that is in use. Unless the file is short, this reads only its header.

    A sound file may be short too, since LMDB never writes a page that is freed by the commit that took it.
    A process of its own finds out which it is.
    """
    # In this order, since a live writer extends the file before its header says so.
    used_bytes = count_used_bytes(environment)
    file_bytes = (path / "data.mdb").stat().st_size
    if file_bytes >= used_bytes:
        return False
    if file_bytes % environment.stat()["psize"]:
        return True
    command = [sys.executable, "-P", "-c", _PROBE, str(path), str(environment.info()["map_size"])]
    probe = subprocess.run(command, capture_output=True, text=True, check=False)
    if not probe.stdout:
        raise OSError(f"{sys.executable} could not check it: {probe.stderr.strip()[-200:]}")
    return probe.returncode != 0


def count_used_bytes(environment: lmdb.Environment) -> int:
    return (environment.info()["last_pgno"] + 1) * environment.stat()["psize"]
