"""What `--dry-run` prints."""

from typing import TYPE_CHECKING, Any

from pouw_ray.cli.output import format_duration, make_list, report

if TYPE_CHECKING:
    from chain.params import Params
    from pouw_ray.task.submission import Submission


def show_plan(params: "Params", submission: "Submission", as_json: bool) -> None:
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
        "Fee": f"{it['fee']:g} coins",
    }
    report(as_json, it, make_list(figures), "", "This was a dry run, and nothing was paid.")


def name_model(described: dict[str, Any]) -> str:
    base, lora = described["base_model"], described.get("lora")
    name = base["name"] + (f" at {base['revision'][:12]}" if base["revision"] else "") if base else "a module"
    return name + (f", with LoRA of rank {lora['rank']}" if lora else "")
