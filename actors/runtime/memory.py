"""How much memory this process and its children may use. A container's limit shows only in its cgroup."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Memory:
    """In bytes. Cached files count as free, since they give way."""

    limit_bytes: int
    free_bytes: int


def measure_memory(root: Path = Path("/")) -> Memory:
    """The tightest of the machine's own figures and those of each cgroup above this process."""
    machine = psutil.virtual_memory()
    found = [Memory(machine.total, machine.available), *_read_cgroups(root)]
    return Memory(min(it.limit_bytes for it in found), max(min(it.free_bytes for it in found), 0))


def _read_cgroups(root: Path) -> Iterator[Memory]:
    for folder in list_cgroups(root, ""):
        # Above `memory.high` the kernel does not kill, but without swap it all but stops the processes.
        yield from _read_cgroup(folder, ("memory.max", "memory.high"), ("anon", "shmem"))
    for folder in list_cgroups(root, "memory"):
        yield from _read_cgroup(folder, ("memory.limit_in_bytes",), ("total_rss", "total_shmem"))


def list_cgroups(root: Path, controller: str) -> list[Path]:
    """This process's cgroup and its ancestors. Version 2 names no controller.

    A container may see its own cgroup as the top one, and yet be told the host's name for it.
    """
    own = Path()
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
    return [root / "sys/fs/cgroup" / controller / each for each in (own, *own.parents)]


def _read_cgroup(folder: Path, limits: tuple[str, ...], uses: tuple[str, ...]) -> Iterator[Memory]:
    used_bytes = 0
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used_bytes = sum(int(counts.get(use, 0)) for use in uses)
    for name in limits:
        # Where there is no limit, the file is missing or holds the word "max".
        with suppress(OSError, ValueError):
            limit_bytes = int((folder / name).read_text())
            yield Memory(limit_bytes, limit_bytes - used_bytes)
