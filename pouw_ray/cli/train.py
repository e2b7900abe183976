"""`pouw demo` and `pouw train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from pouw_ray.cli import options as opt
from pouw_ray.cli.data_flags import DataFlags, with_data_flags
from pouw_ray.cli.inputs import (
    check_folder,
    find_client_site,
    open_network,
    read_params,
    read_site_miners,
    read_task,
    save_result,
)
from pouw_ray.cli.output import format_value, make_list, make_table, report, tell
from pouw_ray.cli.plan import name_model, show_plan
from pouw_ray.pages.wording import HALTS, node_name, share

if TYPE_CHECKING:
    from rich.table import Table

    from pouw_ray.data import Dataset
    from pouw_ray.job import Job
    from pouw_ray.task import Task
    from pouw_ray.task.submission import Submission

_DEFAULT_MINERS = 3


def demo(out: opt.Out = None, home: opt.OptionalHome = None, as_json: opt.AsJson = False) -> None:
    """Train on the bundled handwritten digits, from payment to delivery."""
    from pouw_ray.data import Dataset
    from pouw_ray.task import Task

    check_folder(out)
    _run(_prepare(Dataset.digits(), Task.demo(), None, 0, home, False), home, None, out, as_json)


@with_data_flags
def train(
    context: Context,
    data: opt.Data,
    flags: DataFlags,
    model: opt.Model = None,
    lora: opt.Lora = None,
    max_length: opt.MaxLength = None,
    task: opt.TaskFile = None,
    assurance: opt.Assurance = None,
    miners: Annotated[
        int, Option(help="How many miners train together. A pretrained model chooses, unless this is given.")
    ] = _DEFAULT_MINERS,
    seed: opt.Seed = 0,
    home: opt.OptionalHome = None,
    address: opt.Address = None,
    out: opt.Out = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the plan, with its time, memory and fee, and pay nothing.")
    ] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Pay the network to train a model on your data, and wait for it."""
    if home is None and address is None and (home := find_client_site()):
        tell(f"training on the network that {home} has joined, whose workers will see the data")
    wanted, dataset = read_task(task, model, lora, max_length, assurance), read_data(flags, data)
    check_folder(out)
    source = context.get_parameter_source("miners")
    asked = None if source is None or source.name == "DEFAULT" else miners
    submission = _prepare(dataset, wanted, asked, seed, home, checks_memory=address is None and not dry_run)
    if dry_run:
        introduce(submission)
        show_plan(read_params(home), submission, as_json)
    else:
        _run(submission, home, address, out, as_json)


def read_data(flags: DataFlags, path: Path) -> "Dataset":
    from pouw_ray.cli.activity import show_activity

    with show_activity("reading the data"):
        return flags.read(path)


def _prepare(
    dataset: "Dataset", task: "Task", miners: int | None, seed: int, home: Path | None, checks_memory: bool
) -> "Submission":
    from actors.runtime.home import Home
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.errors.translation import translated
    from pouw_ray.hosting.daemon import read_link
    from pouw_ray.task.order import Circumstances
    from pouw_ray.task.submission import prepare

    params, link = read_params(home), read_link(Home(home)) if home else None
    # A link with no process is to a cluster, whose memory is not this machine's.
    checks_memory = checks_memory and (link is None or link.pid is not None)
    # On a site, the draw decides whose machines train.
    with translated():
        checks_memory = checks_memory and not (home and Home(home).read_site())
    on_site = read_site_miners(home) if home else None
    with show_activity() as on_progress:
        where = Circumstances(
            on_site or _DEFAULT_MINERS, checks_memory and not on_site, link is None, on_progress
        )
        return prepare(params, dataset, task, miners, seed, where=where)


def _run(
    submission: "Submission", home: Path | None, address: str | None, out: Path | None, as_json: bool
) -> None:
    with open_network(home, address, submission.miners, may_found=True) as network:
        introduce(submission)
        job = network._post(submission)
        if home or address:
            tell(f"if this is interrupted, fetch the model with `pouw task result {job.id[:12]}`")
        deliver(job, out, as_json)


def introduce(submission: "Submission") -> None:
    for line in submission.defined.notes:
        tell(line)


def deliver(job: "Job", out: Path | None, as_json: bool) -> None:
    from pouw_ray.cli.progress import show_progress

    with show_progress() as on_status:
        result = job.result(on_status=on_status)
    folder, it = save_result(result, out), result.to_dict()
    figures = {**_list_figures(it), "Task": it["task_id"], "Result": folder}
    report(as_json, it, make_list(figures), "", _tabulate_payouts(it), *_list_removals(it))


def _list_figures(it: dict[str, Any]) -> dict[str, Any]:
    from pouw_ray.formatting.money import format_coins

    traffic = it["update_bytes"] / max(it["dense_bytes"], 1)
    backends = sorted({name for names in it.get("backends", {}).values() for name in names})
    discarded = f"{it['discarded_iterations']:,} iterations were discarded after a conviction"
    kept = f"that of epoch {it['delivered_epoch']}, which did best on validation"
    return {
        **({"Model": name_model(it)} if "lora" in it else {}),
        **({"Before": it["base_metrics"]} if it.get("base_metrics") else {}),
        "Test": it["test_metrics"],
        **({"Constant guess": it["constant_metrics"]} if it["constant_metrics"] else {}),
        "Training": f"{it['iterations']:,} iterations, {it['epochs']} epochs, {it['train_seconds']:.1f} s",
        **({"Delivered": kept} if it["delivered_epoch"] < it["epochs"] else {}),
        **({"Ended early": HALTS[it["halt"]]} if it["halt"] else {}),
        **({"Rolled back": discarded} if it["rollbacks"] else {}),
        **({"Back ends": ", ".join(backends)} if backends else {}),
        "Traffic": f"{traffic:.2%} of what dense gradients would take",
        "Proof": f"{it['blocks']} verified blocks mined from it, {it['audits']} iterations audited",
        "Replayed": f"{share(it['replayed_share'])} of the iterations, with {it['assurance']} assurance",
        "Fee": f"{format_coins(it['fee'])}, of which {format_value(it['burnt'])} was burnt",
    }


def _tabulate_payouts(it: dict[str, Any]) -> "Table":
    subsidies = {subsidy["address"]: subsidy["coins"] for subsidy in it["subsidies"]}
    paid = [
        (
            node_name(payout),
            payout["role"],
            f"{payout['earned']:,.4f}",
            f"{subsidies[payout['address']]:,.4f}" if payout["address"] in subsidies else "",
            f"{payout['stake_returned']:,.2f}",
        )
        for payout in it["payouts"]
        if payout["role"] != "client"
    ]
    table = make_table(("Paid to", "Role", "Earned", "Subsidy", "Stake returned"), paid)
    for column in table.columns[2:]:
        column.justify = "right"
    return table


def _list_removals(it: dict[str, Any]) -> list[str]:
    lines = [
        f"{node_name(cheat)} lost {format_value(cheat['coins'])} coins for {cheat['offence']}"
        for cheat in it["slashed"]
    ]
    for seat in it["dismissed"]:
        stake = "its stake was held for a summons" if seat["stake_held"] else "it keeps its stake"
        lines.append(f"{node_name(seat)} was dismissed for {seat['offence']}; {stake}")
    return [format_value(line) for line in lines]
