"""`pouw task`."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from pouw_ray.cli import options as opt
from pouw_ray.cli.data_flags import DataFlags, with_data_flags
from pouw_ray.cli.inputs import check_folder, open_network, open_wallet, read_task
from pouw_ray.cli.output import make_list, make_table, report, tell
from pouw_ray.cli.train import deliver, introduce, read_data
from pouw_ray.errors import PouwError

if TYPE_CHECKING:
    from pouw_ray.network import Network

app = Typer(help="Hand tasks to a running network, and fetch their results later.", rich_markup_mode=None)

TaskId = Annotated[
    str, Argument(metavar="ID", help="A task's ID, or its first few characters.", show_default=False)
]
Unlock = Annotated[
    str | None, Option("--wallet", metavar="NAME", help="An encrypted wallet to unlock first.")
]
_POSTING_SECONDS = 30
_BEFORE_WORKERS = ("waiting", "posted", "recruiting")


@app.command()
@with_data_flags
def submit(
    data: opt.Data,
    flags: DataFlags,
    model: opt.Model = None,
    lora: opt.Lora = None,
    max_length: opt.MaxLength = None,
    task: opt.TaskFile = None,
    assurance: opt.Assurance = None,
    miners: Annotated[
        int | None, Option(help="By default, all that the network has, or what suits a pretrained model.")
    ] = None,
    supervisors: int = 3,
    seed: opt.Seed = 0,
    wallet: opt.WalletName = "default",
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Pay for a task, and leave it to the network."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.network import Network

    wanted, dataset = read_task(task, model, lora, max_length, assurance), read_data(flags, data)
    with Network.connect(address, home=home) as network:
        payer = open_wallet(network, wallet)
        with show_activity() as on_progress:
            submission = network._prepare(dataset, wanted, miners, supervisors, seed, on_progress)
        job = network._post(submission, payer)
        introduce(submission)
        deadline = time.monotonic() + _POSTING_SECONDS
        while (found := job.status())["phase"] == "waiting" and time.monotonic() < deadline:
            time.sleep(0.1)
    if found["error"]:
        raise PouwError(f"the task was not posted: {found['error']}")
    report(as_json, found, found["id"])


@app.command("list")
def list_tasks(
    wallet: Unlock = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the tasks of this home's wallets."""
    with _open(home, address, wallet) as network:
        found = [job.status() for job in network.jobs()]
    rows = [
        (
            it["id"][:12],
            it["name"],
            it["wallet"],
            it["phase"],
            it["epoch"],
            it["validation"],
        )
        for it in found
    ]
    report(as_json, found, make_table(("ID", "Name", "Wallet", "Phase", "Epoch", "Validation"), rows))


@app.command()
def status(
    id: TaskId,
    wallet: Unlock = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Show how far a task has come."""
    with _open(home, address, wallet) as network:
        _show(network.job(id).status(), as_json)


@app.command()
def result(
    id: TaskId,
    out: opt.Out = None,
    wallet: Unlock = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Wait for a task to end, and save its result."""
    check_folder(out)
    with _open(home, address, wallet) as network:
        deliver(network.job(id), out, as_json)


@app.command()
def stop(
    id: TaskId,
    out: opt.Out = None,
    wallet: Unlock = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """End a task now, pay for its recorded work, and save the model so far."""
    check_folder(out)
    with _open(home, address, wallet) as network:
        job = network.job(id)
        job.stop()
        while (found := job.status())["phase"] in _BEFORE_WORKERS:
            time.sleep(0.1)
        if found["outcome"] == "revoked" or (found["error"] and not found["task_id"]):
            tell("the task had no workers yet, so it was revoked")
            _show(found, as_json)
        else:
            deliver(job, out, as_json)


@app.command()
def revoke(
    id: TaskId,
    wallet: Unlock = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Take back a task that has no workers yet, and its fee less the burn."""
    with _open(home, address, wallet) as network:
        job = network.job(id)
        job.revoke()
        while (found := job.status())["phase"] in (*_BEFORE_WORKERS, "delivering"):
            time.sleep(0.1)
    if found["phase"] != "failed":
        raise PouwError("the task got its workers first, and goes on")
    _show(found, as_json)


@app.command()
def repost(
    id: TaskId,
    fee: Annotated[float, Option(help="The new fee, in coins.", show_default=False)],
    wallet: Unlock = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Offer a higher fee for a task that has no workers yet."""
    with _open(home, address, wallet) as network:
        job = network.job(id)
        job.repost(fee)
        _show(job.status(), as_json)


@app.command()
def schema() -> None:
    """Print the JSON Schema of task files."""
    from pouw_ray.task.schema import make_schema

    print(json.dumps(make_schema(), indent=2))


def _show(found: dict[str, Any], as_json: bool) -> None:
    from pouw_ray.cli.progress import describe_transit

    shown = found | {"transfers": describe_transit(found) or None}
    figures = {name.replace("_", " "): value for name, value in shown.items() if value not in (None, {})}
    report(as_json, found, make_list(figures))


@contextmanager
def _open(home: Path, address: str | None, wallet: str | None) -> Iterator["Network"]:
    with open_network(home, address) as network:
        if wallet is not None:
            open_wallet(network, wallet)
        yield network
