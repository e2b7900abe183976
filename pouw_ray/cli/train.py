"""`pouw demo` and `pouw train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pouw_ray.cli import options as opt
from pouw_ray.cli.data_flags import DataFlags, with_data_flags
from pouw_ray.cli.inputs import check_folder, open_network, read_params, save_result
from pouw_ray.cli.output import format_value, make_list, make_table, report, tell

if TYPE_CHECKING:
    from pouw_ray.data import Dataset
    from pouw_ray.job import Job
    from pouw_ray.task import Task

_DEFAULT_MINERS = 3


def demo(out: opt.Out = None, home: opt.OptionalHome = None, as_json: opt.AsJson = False) -> None:
    """Train on the bundled handwritten digits, from payment to delivery."""
    from pouw_ray.data import Dataset
    from pouw_ray.task import Task

    _run(Dataset.digits(), Task.demo(), _DEFAULT_MINERS, 0, home, None, out, as_json)


@with_data_flags
def train(
    data: opt.Data,
    flags: DataFlags,
    task: opt.TaskFile = None,
    miners: Annotated[int, Option(help="How many miners train together.")] = _DEFAULT_MINERS,
    seed: opt.Seed = 0,
    home: opt.OptionalHome = None,
    address: opt.Address = None,
    out: opt.Out = None,
    as_json: opt.AsJson = False,
) -> None:
    """Pay the network to train a model on your data, and wait for it."""
    from pouw_ray.task import Task

    wanted = Task.read(task) if task else None
    _run(flags.read(data), wanted, miners, seed, home, address, out, as_json)


def _run(
    dataset: "Dataset",
    task: "Task | None",
    miners: int,
    seed: int,
    home: Path | None,
    address: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    from pouw_ray.task.submission import prepare

    check_folder(out)
    submission = prepare(read_params(home), dataset, task, miners, seed)
    with open_network(home, address, miners, may_found=True) as network:
        introduce(dataset)
        job = network._post(submission)
        if home or address:
            tell(f"if this is interrupted, fetch the model with `pouw task result {job.id[:12]}`")
        deliver(job, out, as_json)


def introduce(dataset: "Dataset") -> None:
    for line in (dataset.summary, *dataset.notes):
        tell(line)


def deliver(job: "Job", out: Path | None, as_json: bool) -> None:
    from pouw_ray.cli.progress import show_progress

    with show_progress() as on_status:
        result = job.result(on_status=on_status)
    folder, it = save_result(result, out), result.to_dict()
    figures = {
        "Test": it["test_metrics"],
        "Training": f"{it['iterations']:,} iterations, {it['epochs']} epochs, {it['train_seconds']:.1f} s",
        "Traffic": f"{it['update_bytes'] / it['dense_bytes']:.2%} of what dense gradients would take",
        "Proof": f"{it['blocks']} verified blocks mined from it, {it['audits']} iterations audited",
        "Task": it["task_id"],
        "Result": folder,
    }
    paid = [
        (
            payout["name"] or payout["address"],
            payout["role"],
            f"{payout['earned']:,.2f}",
            f"{payout['stake_returned']:,.2f}",
        )
        for payout in it["payouts"]
        if payout["role"] != "client"
    ]
    lost = [
        f"{cheat['name']} lost {format_value(cheat['coins'])} coins for {cheat['offence']}"
        for cheat in it["slashed"]
    ]
    table = make_table(("Paid to", "Role", "Earned", "Stake returned"), paid)
    table.columns[2].justify = table.columns[3].justify = "right"
    report(as_json, it, make_list(figures), "", table, *lost)
