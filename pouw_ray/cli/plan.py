"""What `--dry-run` prints."""

from typing import TYPE_CHECKING, Any

from pouw_ray.cli.output import format_duration, format_value, make_list, report

if TYPE_CHECKING:
    from chain.params import Params
    from pouw_ray.task.submission import Submission

_REPLAYED = {"sampled": "some of the iterations", "full": "every iteration"}


def show_plan(params: "Params", submission: "Submission", as_json: bool) -> None:
    from pouw_ray.formatting.money import format_coins
    from pouw_ray.task.plan import describe_plan

    it = describe_plan(params, submission)
    head = f", and {it['head_learning_rate']:g} for the head" if it["head_learning_rate"] else ""
    length = f" of up to {it['max_length']:,} tokens" if it["max_length"] else ""
    optimizer, shortage = (
        it["optimizer"],
        ", which is too little" * (it["memory_bytes"] > it["free_memory_bytes"]),
    )
    needed, free = it["memory_bytes"] / 1e9, it["free_memory_bytes"] / 1e9
    figures = {
        "Model": ", ".join(it["layers"]) if it["layers"] else name_model(it),
        "Weights": f"{it['parameters']:,} trained, {it['frozen_parameters']:,} frozen",
        "Data": f"{it['rows']:,} rows{length}",
        "Optimiser": f"{optimizer['type']} at {optimizer['learning_rate']:g}{head}",
        "Schedule": f"{it['schedule']['type']}, tau {it['tau']:g}",
        "Batches": f"{it['batch_size']:,} rows each, {it['batches_per_iteration']} in an iteration",
        "Epochs": it["epochs"],
        "Miners": it["miners"],
        "Time": f"about {format_duration(it['expected_seconds'])} on this machine",
        "Memory": f"about {needed:.1f} GB; {free:.1f} GB are free{shortage}",
        "Assurance": f"{it['assurance']}: auditors replay {_REPLAYED[it['assurance']]}",
        "Fee": f"{format_coins(it['fee'])}, of which {format_value(it['burnt'])} is burnt",
        "Covers": _describe_coverage(it),
    }
    report(as_json, it, make_list(figures), "", "This was a dry run, and nothing was paid.")


def _describe_coverage(plan: dict[str, Any]) -> str:
    paid, planned = plan["paid_iterations"], plan["planned_iterations"]
    if paid == planned:
        return f"the whole plan, of up to {planned:,} iterations"
    return f"{paid:,} of up to {planned:,} iterations; {format_value(plan['covering_fee'])} coins cover all"


def name_model(described: dict[str, Any]) -> str:
    base, lora = described["base_model"], described.get("lora")
    name = base["name"] + (f" at {base['revision'][:12]}" if base["revision"] else "") if base else "a module"
    return name + (f", with LoRA of rank {lora['rank']}" if lora else "")
