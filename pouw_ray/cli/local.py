"""The commands that need no network."""

import dataclasses
import logging
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import parse_settings, pick_reading_options, read_dataset
from pouw_ray.cli.output import format_value, make_list, make_table, report
from pouw_ray.errors import InputError, PouwError


def predict(
    result: opt.ResultFolder,
    data: opt.Data,
    missing: opt.Missing = None,
    encoding: opt.Encoding = None,
    delimiter: opt.Delimiter = None,
    decimal: opt.DecimalMark = None,
    header: opt.Header = None,
    sheet: opt.Sheet = None,
) -> None:
    """Write the model's predictions for a file, as CSV on stdout."""
    from pouw_ray.tools.predict import write_predictions

    write_predictions(result, data, sys.stdout, **pick_reading_options(locals()))


def audit(
    result: opt.ResultFolder,
    data: opt.Data,
    labels: opt.Labels = None,
    home: Annotated[
        Path | None, Option(metavar="DIR", help="Also compare with the chain in this home.")
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Replay a result's whole history, without Ray. Exits with 0 only if every bit agrees."""
    from rich.console import Console
    from rich.progress import Progress

    from pouw_ray.result.audit import audit_result

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        row = progress.add_task("replaying", total=None)
        found = audit_result(
            result, data, labels, home, lambda done, total: progress.update(row, completed=done, total=total)
        )
    convictions = [
        f"{miner['address']} was removed for {miner['offence']}; "
        f"its first {miner['kept_iterations']} iterations remain"
        for miner in found["convictions"]
    ]
    figures = {"Task": found["task_id"], "History": found["history"], "Test": found["test_metrics"]}
    verdict = f"The audit passed: {found['replayed']:,} iterations replay, and yield the model bit for bit."
    report(as_json, found, make_list(figures), *convictions, verdict)


def inspect(
    data: opt.Data,
    target: opt.Target = None,
    labels: opt.Labels = None,
    as_json: opt.AsJson = False,
    kind: opt.Kind = None,
    ignore: opt.Ignore = None,
    categorical: opt.Categorical = None,
    missing: opt.Missing = None,
    encoding: opt.Encoding = None,
    delimiter: opt.Delimiter = None,
    decimal: opt.DecimalMark = None,
    header: opt.Header = None,
    sheet: opt.Sheet = None,
) -> None:
    """Show how a data file is understood."""
    from pouw_ray.tools import inspection

    description = inspection.describe(read_dataset(locals()))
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
    from actors.simulator.run import simulate as run
    from actors.simulator.scenarios import SCENARIOS

    if list_names:
        report(as_json, list(SCENARIOS), *SCENARIOS)
        return
    if scenario not in SCENARIOS:
        raise InputError(f"name one of these scenarios: {', '.join(SCENARIOS)}")
    logging.disable()
    found = run(scenario, seed)
    value = {"scenario": scenario, "seed": seed, "ok": found.ok, "trace_hash": found.trace_hash.hex()}
    value |= {"timeline": [{"seconds": seconds, "event": event} for seconds, event in found.timeline]}
    value |= {"outcome": found.outcome, "broken": found.broken}
    timeline = make_table(
        ("Seconds", "Event"), [(f"{seconds:7.2f}", event) for seconds, event in found.timeline]
    )
    report(as_json, value, timeline, "", *found.outcome, f"Trace {found.trace_hash.hex()}")
    if not found.ok:
        raise PouwError("; ".join(found.broken))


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
