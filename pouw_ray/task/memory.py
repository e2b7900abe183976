"""How much memory a task takes when all its roles run on one machine, and how much this machine has."""

from contextlib import suppress
from pathlib import Path

import psutil

from chain.task.spec.definition import TaskDefinition
from pouw_ray.errors import InputError

# Ray, and every role at rest.
_NETWORK_BYTES = 1_400_000_000
# The compiled kernels, in each role that computes.
_KERNEL_BYTES = 100_000_000
# The first values, the tally and the residual, and copies of the state that a miner keeps as evidence.
_COPIES_OF_TRAINED = 6
# The roles that hold the training data beside the miners: the client and the supervisors.
_OTHER_DATA_HOLDERS = 4
# A graph's peak is an upper bound. Published models have used from half of it to nine tenths.
_SHARE_OF_PEAK = 0.7
_CGROUPS = Path("/sys/fs/cgroup")


def estimate_memory(definition: TaskDefinition, replayers: int, with_network: bool = True) -> int:
    """In bytes. Each of `replayers`, such as a verifier, computes an iteration as a miner does."""
    config, model = definition.config, definition.config.graph_model
    state = 4 * config.parameter_count * (_COPIES_OF_TRAINED + config.optimizer.average_count)
    # The roles of a machine map the same files of frozen weights.
    shared = 4 * model.costs.frozen_count if model else 0
    if model:
        step = int(_SHARE_OF_PEAK * (model.costs.peak_bytes - shared))
    else:
        step = 8 * definition.batch_size * config.activation_count
    data = definition.data.rows * definition.row_bytes * (definition.miners + _OTHER_DATA_HOLDERS)
    workers = (definition.miners + replayers) * (_KERNEL_BYTES + state + step)
    return _NETWORK_BYTES * with_network + shared + data + workers


def check_memory(needed_bytes: int, purpose: str, cure: str) -> None:
    free_bytes = measure_free_memory()
    if needed_bytes > free_bytes:
        raise InputError(
            f"{purpose} needs about {needed_bytes / 1e9:.1f} GB of memory, "
            f"and {free_bytes / 1e9:.1f} GB are free; {cure}"
        )


def measure_free_memory() -> int:
    """In bytes. A container's limit does not show in the machine's own figures."""
    free = [int(psutil.virtual_memory().available)]
    groups = [(folder, "memory.max", "anon") for folder in _list_own_cgroups()]
    for folder, limit, used in [*groups, (_CGROUPS / "memory", "memory.limit_in_bytes", "total_rss")]:
        # The limit may be the word "max". Cached files do not count as used, since they give way.
        with suppress(OSError, ValueError, KeyError):
            counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            free.append(int((folder / limit).read_text()) - int(counts[used]))
    return max(min(free), 0)


def _list_own_cgroups() -> list[Path]:
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                return [_CGROUPS / each for each in (own, *own.parents)]
    return [_CGROUPS]
