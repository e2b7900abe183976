"""The commands that need no network."""

import dataclasses
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pouw_ray.cli import options as opt
from pouw_ray.cli.data_flags import DataFlags, with_data_flags, with_format_flags
from pouw_ray.cli.inputs import parse_settings
from pouw_ray.cli.output import format_value, make_list, make_table, report, tell
from pouw_ray.cli.plan import name_model
from pouw_ray.cli.train import read_data
from pouw_ray.errors import InputError, PouwError

_SIMULATE_JSON_KEYS = ("scenario", "seed", "ok", "trace_hash", "timeline", "outcome", "broken")


@with_format_flags
def predict(
    result: opt.ResultFolder,
    data: Annotated[str, Argument(help=f"{opt.DATA_HELP} With --prompt, a text.", show_default=False)],
    flags: DataFlags,
    prompt: Annotated[
        bool, Option("--prompt", help="DATA is itself a text to continue or classify.")
    ] = False,
    max_new_tokens: Annotated[
        int, Option(min=1, help="The most that a language model adds to a prompt.")
    ] = 64,
    model: opt.BaseModel = None,
) -> None:
    """Write the model's predictions for a file, as CSV on stdout."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.tools.predict import write_predictions

    queries = [data] if prompt else Path(data)
    # On a terminal, a spinner would get in the way of the predictions.
    with nullcontext() if sys.stdout.isatty() else show_activity("predicting"):
        write_predictions(
            result, queries, sys.stdout, base_model=model, max_new_tokens=max_new_tokens, **flags.given
        )


def export(
    result: opt.ResultFolder,
    folder: Annotated[Path, Argument(help="Where the model goes.", show_default=False)],
    adapter: Annotated[
        bool, Option("--adapter", help="Write only the adapters, as peft loads them.")
    ] = False,
    model: opt.BaseModel = None,
) -> None:
    """Write a fine-tuned model as a folder that transformers loads."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.result.result import Result

    with show_activity("exporting"):
        Result.load(result, model=model).export(folder, adapter=adapter)
    tell(f"wrote the {'adapter' if adapter else 'model'} to {folder}")


def audit(
    result: opt.ResultFolder,
    data: opt.Data,
    labels: opt.Labels = None,
    model: opt.BaseModel = None,
    home: Annotated[
        Path | None, Option(metavar="DIR", help="Also compare with the chain in this home.")
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Replay a result's whole history, without Ray. Exits with 0 only if every bit agrees."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.result.audit import audit_result

    with show_activity("checking the data and the history") as on_progress:
        found = audit_result(result, data, labels, home, partial(on_progress, "replaying"), model)
    convictions = [
        f"{miner['address']} was removed for {miner['offence']}; "
        f"its first {miner['kept_iterations']} iterations remain"
        for miner in found["convictions"]
    ]
    figures = {"Task": found["task_id"], "History": found["history"], "Test": found["test_metrics"]}
    figures["Constant guess"] = found["constant_metrics"]
    if "weights" in found:
        figures |= {"Model": name_model(found), "First weights": _describe_origins(found["weights"])}
    if found.get("base_model"):
        figures["Graph"] = (
            f"on a few rows, within {found['graph_disagreement']:.2%} of that model before training, and "
            f"{found['trained_disagreement']:.2%} of its export after "
            f"({found['rounded_disagreement']:.2%} as rounded)"
        )
        if not found["checked_against_hub"]:
            figures["Hub"] = (
                "the files match, but the model's name and revision were not checked against the hub"
            )
    verdict = f"The audit passed: {found['replayed']:,} iterations replay, and yield the model bit for bit."
    report(as_json, found, make_list(figures), *convictions, verdict)


def _describe_origins(weights: dict[str, Any]) -> str:
    own = weights["own"]
    names = ", ".join(own[:3]) + ", ..." * (len(own) > 3)
    counts = {
        "match the published model": weights["published"],
        "follow from the seed": len(weights["seeded"]),
        f"are the client's own ({names})": len(own),
        "are constants of the graph": weights["constants"],
    }
    return "; ".join(f"{count:,} {what}" for what, count in counts.items() if count)


@with_data_flags
def inspect(data: opt.Data, flags: DataFlags, as_json: opt.AsJson = False) -> None:
    """Show how a data file is understood."""
    from pouw_ray.tools import inspection

    description = inspection.describe(read_data(flags, data))
    report(as_json, description, inspection.render(description))


def simulate(
    scenario: Annotated[
        str | None, Argument(help="One of the names that --list prints.", show_default=False)
    ] = None,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="One seed gives one trace.")] = 0,
    list_names: Annotated[bool, Option("--list", help="Print the scenarios' names.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Run the real roles against cheaters and crashes, on a simulated clock, network and disk."""
    from actors.simulator.scenarios import SCENARIOS
    from pouw_ray.research import simulation

    if list_names:
        report(as_json, list(SCENARIOS), *SCENARIOS)
        return
    found = simulation.simulate(scenario or "", seed=seed)
    timeline = make_table(
        ("Seconds", "Event"), [(f"{it['seconds']:7.2f}", it["event"]) for it in found["timeline"]]
    )
    value = {key: found[key] for key in _SIMULATE_JSON_KEYS}
    report(as_json, value, timeline, "", *found["outcome"], f"Trace {found['trace_hash']}")
    if not found["ok"]:
        raise PouwError("; ".join(found["broken"]))


def doctor(as_json: opt.AsJson = False) -> None:
    """Report the arithmetic back ends: which are here, whether they pass their self-test, and their speed."""
    from pouw_ray.tools.doctor import examine

    found = examine()
    rows = [
        (it["name"], it["available"], it["passed"], it["samples_per_second"], it["reason"])
        for it in found["backends"]
    ]
    table = make_table(("Back end", "Available", "Self-test passed", "Samples/s", "Note"), rows)
    report(
        as_json,
        found,
        table,
        "",
        f"Miners here use {found['chosen']}.",
        f"Versions: {format_value(found['versions'])}",
    )


def roi(
    changes: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="NAME=VALUE", help="Change one of the inputs that are shown. May be repeated."
        ),
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """The paper's economic model: a miner's profit and ROI, a client's saving, and the sensitivities."""
    from pouw_ray.tools.roi import Economy, compute_roi, render

    inputs, known = parse_settings(changes), [field.name for field in dataclasses.fields(Economy)]
    for name in inputs:
        if name not in known:
            raise InputError(f"there is no input {name!r}; there are {', '.join(known)}")
    found = compute_roi(Economy(**inputs))
    report(as_json, found, render(found))
