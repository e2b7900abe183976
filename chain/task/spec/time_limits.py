"""Time limits that follow from a task's graph.

A network's parameters suit iterations of milliseconds. One of a pretrained model takes seconds, in which a
worker answers nothing, and by those limits it would be voted absent and lose its stake.
"""

from msgspec.structs import replace

from chain.params import Params
from chain.task.spec.definition import TaskDefinition, count_iteration_operations, count_scoring_operations

# What one core is taken to do, in the unit of `GraphCosts`. The limits below leave room for slower ones.
OPERATIONS_PER_MS = 50_000_000
# Hashing and quantizing a weight, as a worker does when it takes a task up.
_OPERATIONS_PER_WEIGHT = 1_000
_MAX_MS = (1 << 48) - 1
# Everyone's payments wait for the next block, so no task may hold it back for longer than this.
_MAX_BLOCK_DELAY_MS = 90_000


def estimate_iteration_ms(definition: TaskDefinition) -> int:
    return count_iteration_operations(definition) // OPERATIONS_PER_MS


def scale_time_limits(params: Params, definition: TaskDefinition | None) -> Params:
    """The parameters with this task's time limits. It counts in integers, since the ledger uses it too."""
    model = definition.config.graph_model if definition else None
    if definition is None or model is None:
        return params
    costs, iteration_ms = model.costs, estimate_iteration_ms(definition)
    loading_ms = (costs.frozen_count + costs.trained_count) * _OPERATIONS_PER_WEIGHT // OPERATIONS_PER_MS
    validation_ms, test_ms = (count // OPERATIONS_PER_MS for count in count_scoring_operations(definition))
    # An epoch's last iteration also scores the validation rows.
    silence_ms = 8 * (iteration_ms + loading_ms + validation_ms)
    evaluation_ms = 8 * definition.miners * (loading_ms + test_ms)
    # A block takes the iterations from its commitment on, and then a replay by each verifier.
    block_ms = min(12 * iteration_ms + loading_ms, _MAX_BLOCK_DELAY_MS)

    def extend(limit_ms: int, by_ms: int) -> int:
        return min(limit_ms + by_ms, _MAX_MS)

    return replace(
        params,
        offline_ms=extend(params.offline_ms, silence_ms),
        audit_timeout_ms=extend(params.audit_timeout_ms, 2 * silence_ms),
        stall_timeout_ms=extend(params.stall_timeout_ms, 8 * silence_ms),
        step_timeout_ms=extend(params.step_timeout_ms, evaluation_ms),
        client_block_interval_ms=extend(params.client_block_interval_ms, block_ms),
    )
