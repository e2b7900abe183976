"""How much memory a task takes when all its roles run on one machine."""

from actors.runtime.memory import measure_memory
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


def estimate_memory(definition: TaskDefinition, replayers: int, with_network: bool = True) -> int:
    """In bytes. Each of `replayers`, such as a verifier, computes an iteration as a miner does."""
    model = definition.config.graph_model
    # The roles of a machine map the same files of frozen weights.
    shared = 4 * model.costs.frozen_count if model else 0
    data = definition.data.rows * definition.row_bytes * (definition.miners + _OTHER_DATA_HOLDERS)
    workers = (definition.miners + replayers) * estimate_worker_memory(definition)
    return _NETWORK_BYTES * with_network + shared + data + workers


def estimate_worker_memory(definition: TaskDefinition) -> int:
    """In bytes, for one who computes iterations, without the data and the frozen weights."""
    config, model = definition.config, definition.config.graph_model
    state = 4 * config.parameter_count * (_COPIES_OF_TRAINED + config.optimizer.average_count)
    if model:
        step = int(_SHARE_OF_PEAK * (model.costs.peak_bytes - 4 * model.costs.frozen_count))
    else:
        step = 8 * definition.batch_size * config.activation_count
    return _KERNEL_BYTES + state + step


def check_memory(needed_bytes: int, purpose: str, cure: str) -> None:
    free_bytes = measure_memory().free_bytes
    if needed_bytes > free_bytes:
        raise InputError(
            f"{purpose} needs about {needed_bytes / 1e9:.1f} GB of memory, "
            f"and {free_bytes / 1e9:.1f} GB are free; {cure}"
        )
