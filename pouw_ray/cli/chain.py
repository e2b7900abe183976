"""`pouw chain`."""

import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import open_chain
from pouw_ray.cli.output import make_list, make_table, report
from pouw_ray.errors import InputError
from pouw_ray.pages.wording import node_name, word_missing_block

app = Typer(help="Look at the chain, check it, and prune it.", rich_markup_mode=None)


@app.command()
def show(
    height: Annotated[int | None, Argument(help="Show this block in full.", show_default=False)] = None,
    last: Annotated[int, Option(min=1, max=1_000, help="How many of the latest blocks to list.")] = 10,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the latest blocks, or show one."""
    with open_chain(home, address) as chain:
        head = chain.head()
        if height is not None and not 1 <= height <= head["height"]:
            raise InputError(f"the chain has blocks 1 to {head['height']}, not {height}")
        blocks = chain.blocks(head["height"] - last + 1, last) if height is None else chain.blocks(height, 1)
    if height is not None:
        if not blocks:
            raise InputError(word_missing_block(height, head["first_height"]))
        block = blocks[0]
        proof = block["proof"] | {
            "approved_by": ", ".join(node_name(it) for it in block["proof"]["approved_by"])
        }
        figures = {key: block[key] for key in ("height", "hash", "parent", "task_id")} | {
            "miner": node_name(block["miner"])
        }
        rows = [
            (
                it["id"][:12],
                it["type"] + (f" against {node_name(it['accused'])}" if it["accused"] else ""),
                node_name(it["signer"]),
                sum(out["coins"] for out in it["outputs"]),
            )
            for it in block["transactions"]
        ]
        report(
            as_json, block, make_list(figures | proof), "", make_table(("ID", "Type", "Signer", "Pays"), rows)
        )
        return
    listed = [
        (
            it["height"],
            it["hash"][:12],
            node_name(it["miner"]),
            "standing" if it["is_standing"] else it["task_id"][:12],
            Counter(tx["type"] for tx in it["transactions"][1:]),
        )
        for it in blocks
    ]
    figures = {key.replace("_", " "): value for key, value in head.items() if key != "time"}
    if head["first_height"] == 1:
        del figures["first height"]
    table = make_table(("Height", "Hash", "Miner", "Task", "Transactions"), listed)
    report(as_json, head | {"blocks": blocks}, make_list(figures), "", table)


@app.command()
def verify(home: opt.Home = opt.DEFAULT_HOME, as_json: opt.AsJson = False) -> None:
    """Validate the chain again from its genesis block or checkpoint, and account for every coin."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.formatting.money import to_coins
    from pouw_ray.ledger import Chain

    with show_activity("verifying the chain"):
        found = Chain.open(home).verify()
    coins = {name: to_coins(atoms) for name, atoms in found["atoms"].items()}
    figures = {
        "Height": found["height"],
        "Tip": found["tip"],
        "Replicas": {name: its["height"] for name, its in found["replicas"].items()},
        "Transactions": sum(found["transactions"].values()),
        "Supply": coins.pop("supply"),
        "Held as": coins,
    }
    verdict = "The chain is valid, and every coin is accounted for."
    if start := max(its["from_height"] for its in found["replicas"].values()):
        verdict = (
            f"The chain is valid from block {start} on, and every coin is accounted for. The state at that "
            "block is taken on trust, since this home was pruned or synced from a checkpoint."
        )
    report(as_json, found, make_list(figures), verdict)


@app.command()
def prune(
    keep_days: Annotated[
        float, Option(min=0, help="Keep the blocks of this many days, for sites that were away.")
    ] = 7,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Drop old blocks and finished tasks, except for this home's own."""
    from pouw_ray.cli.activity import show_activity

    if math.isnan(keep_days):
        raise InputError("--keep-days must be a number")
    with show_activity("pruning the chain"):
        found = _prune(home, address, keep_days)
    rows = [
        (name, its["blocks"], its["tasks"], its["snapshots"], its["first_height"])
        for name, its in found["replicas"].items()
    ]
    table = make_table(("Replica", "Blocks dropped", "Tasks", "Snapshots", "Whole from block"), rows)
    report(as_json, found, table, _word_pruning(found, keep_days))


def _prune(home: Path, address: str | None, keep_days: float) -> dict[str, Any]:
    from actors.runtime.home import Home
    from pouw_ray.hosting.daemon import read_link
    from pouw_ray.pruning import prune_running, prune_stopped

    if address is None and read_link(Home(home)) is None:
        return prune_stopped(home, keep_days)

    from pouw_ray.hosting.finding import NotRunning
    from pouw_ray.network import Network

    try:
        network = Network.connect(address, home=home)
    except NotRunning:
        if address is not None:
            raise
        return prune_stopped(home, keep_days)
    with network:
        return prune_running(network._deployment, keep_days)


def _word_pruning(found: dict[str, Any], keep_days: float) -> str:
    replicas = found["replicas"].values()
    if not any(its["blocks"] or its["tasks"] for its in replicas):
        return f"Nothing to drop: each block is this home's own, not final, or under {keep_days:g} days old."
    freed = found["freed_bytes"]
    space = f"That freed {freed / 1e6:.1f} MB." if freed else "The stores will use that space again."
    has_voided = any(its["snapshots"] for its in replicas)
    return space + (" Invites older than the blocks that are left no longer work here." if has_voided else "")
