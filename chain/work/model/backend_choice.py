"""Choosing a back end for a model. They all give the same bits, so the choice is only about speed."""

from chain.work.backends import BACKEND_NAMES, Backend, find_first_passing
from chain.work.backends.self_test import CHECKS, KnownAnswerTest
from chain.work.config.training_config import TrainingConfig

# Below both, NumPy keeps up, and a process saves the time and memory that a faster one takes to load.
TINY_PARAMETERS = 20_000
TINY_ACTIVATIONS = 2_000
# The same for a graph, in operations for one row. Most of these are the fixed cost of its nodes.
_TINY_GRAPH_OPERATIONS = 5 * 10**7
# NumPy gets through this many operations in about the time that a faster back end takes to load.
_LIGHT_OPERATIONS = 2 * 10**10
# Below this many operations for one row, launching kernels and copying the state would take a GPU longer than
# the whole iteration takes a CPU. A graph launches many more kernels. Neither was measured on a GPU.
_GPU_OPERATIONS = 10**6
_GPU_GRAPH_OPERATIONS = 2 * 10**8

_CPU_BACKENDS = tuple(name for name in BACKEND_NAMES if name != "gpu")
_NUMPY_FIRST = ("numpy", *_CPU_BACKENDS[:-1])


def get_backend(name: str, threads: int = 1, config: TrainingConfig | None = None) -> Backend:
    """A back end that has passed the self-test: all of it, or the part that `config` depends on."""
    return find_first_passing([name], threads, CHECKS if config is None else checks_for(config))


def choose_backend(config: TrainingConfig | None = None, threads: int = 1) -> Backend:
    """The fastest back end that passes the self-test. A small model stays on the CPU, a tiny one in NumPy."""
    names: tuple[str, ...] = BACKEND_NAMES
    if config and _is_tiny(config):
        names = _NUMPY_FIRST
    elif config and config.row_operations < (
        _GPU_GRAPH_OPERATIONS if config.graph_model else _GPU_OPERATIONS
    ):
        names = _CPU_BACKENDS
    return find_first_passing(names, threads, checks_for(config))


def _is_tiny(config: TrainingConfig) -> bool:
    if config.graph_model:
        return config.row_operations < _TINY_GRAPH_OPERATIONS
    return config.parameter_count < TINY_PARAMETERS and config.activation_count < TINY_ACTIVATIONS


def choose_backend_for(config: TrainingConfig, rows: int) -> Backend:
    """Choose for a process that will pass only about `rows` rows through the model: NumPy if they are few."""
    is_light = rows * config.row_operations < _LIGHT_OPERATIONS
    return find_first_passing(_NUMPY_FIRST, 1, checks_for(config)) if is_light else choose_backend(config)


def checks_for(config: TrainingConfig | None) -> list[KnownAnswerTest]:
    """The self-tests that a config depends on. Running only these leaves unused kernels uncompiled."""
    uses = {"layer list"}
    if config is not None and config.graph_model:
        # Weight decay is a moving average too, whatever the optimiser.
        uses = {"graph", "averages"}
    elif config is not None:
        uses |= {config.precision, *(layer.kind() for layer in config.layers)}
        uses |= {"averages"} if config.optimizer.average_count else set()
        uses |= {"classes"} if config.classes else set()
    return [check for check in CHECKS if not check.needed_by or uses.intersection(check.needed_by)]
