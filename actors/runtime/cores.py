"""How many cores this process may keep busy. A container's quota shows only in its cgroup."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from actors.runtime.memory import list_cgroups


def count_cores(root: Path = Path("/")) -> int:
    """The tightest of the process's affinity and the quota of each cgroup above it, to the nearest core."""
    return max(min([len(os.sched_getaffinity(0)), *map(round, _read_quotas(root))]), 1)


def _read_quotas(root: Path) -> Iterator[float]:
    for controller, names in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        for folder in list_cgroups(root, controller):
            # Where there is no quota, the file is missing, or holds "max" or -1.
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    yield quota / period
