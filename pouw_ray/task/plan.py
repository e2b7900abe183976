"""What a task will do and cost, as `--dry-run` shows it."""

import os
from typing import Any

from msgspec.structs import asdict

from actors.runtime.memory import measure_memory
from chain.params import Params
from chain.task.spec.definition import TaskDefinition
from chain.task.spec.pricing import compute_burn, count_covered_iterations, count_most_iterations
from chain.work import Optimizer, RateSchedule
from pouw_ray.formatting.money import to_coins
from pouw_ray.pretrained.provenance import GROUP_OF_HEAD
from pouw_ray.task.fees import compute_covering_fee
from pouw_ray.task.memory import estimate_memory
from pouw_ray.task.submission import Submission

# Starting the network, drawing workers, evaluating and paying.
_FIXED_SECONDS = 30
# Verifiers and supervisors share the cores with the miners.
_CHECKING_SHARE = 0.25


def describe_plan(params: Params, submission: Submission) -> dict[str, Any]:
    """The time and the memory are estimates for a network that runs on this machine alone."""
    definition, provenance = submission.defined.definition, submission.defined.provenance
    config, model = definition.config, definition.config.graph_model
    step_rows = config.step_rows or definition.batch_size
    price = _describe_price(params, definition, submission.order.fee_atoms)
    seconds = definition.expected_seconds * price["paid_iterations"] / price["planned_iterations"]
    # With full assurance, an auditor repeats the work of each miner.
    busy_cores = definition.miners * (1 + _CHECKING_SHARE + (definition.assurance == "full"))
    crowding = max(busy_cores / len(os.sched_getaffinity(0)), 1)
    rate = config.optimizer.learning_rate
    has_head = model and any((it.group or 0) >= GROUP_OF_HEAD for it in model.checked_graph.weights)
    return {
        "name": definition.name,
        **(provenance.describe() if provenance else {"base_model": None, "lora": None}),
        "layers": None if model else [layer.kind() for layer in config.layers],
        "rows": definition.data.rows,
        "max_length": (model.max_length or None) if model else None,
        "loss": config.loss_name,
        "class_weights": list(config.class_weights) or None,
        "parameters": config.parameter_count,
        "frozen_parameters": model.costs.frozen_count if model else 0,
        "optimizer": _describe_choice(config.optimizer),
        "head_learning_rate": rate * model.groups[GROUP_OF_HEAD].rate_factor if model and has_head else None,
        "schedule": _describe_choice(config.rate_schedule),
        "max_gradient_norm": model.max_gradient_norm if model else None,
        "tau": config.tau,
        "batch_size": step_rows,
        "batches_per_iteration": definition.batch_size // step_rows,
        "epochs": definition.stop.epochs,
        "miners": definition.miners,
        "expected_seconds": round(_FIXED_SECONDS + seconds * crowding),
        "memory_bytes": estimate_memory(definition, params.verifiers),
        "free_memory_bytes": measure_memory().free_bytes,
        **price,
        "warnings": list(submission.defined.warnings),
    }


def _describe_price(params: Params, definition: TaskDefinition, fee_atoms: int) -> dict[str, Any]:
    return {
        "assurance": definition.assurance,
        "fee": to_coins(fee_atoms),
        "burnt": to_coins(compute_burn(params, fee_atoms)),
        "covering_fee": to_coins(compute_covering_fee(params, definition)),
        "planned_iterations": count_most_iterations(definition),
        "paid_iterations": count_covered_iterations(params, definition, fee_atoms),
    }


def _describe_choice(choice: Optimizer | RateSchedule) -> dict[str, Any]:
    return {"type": choice.__struct_config__.tag, **asdict(choice)}
