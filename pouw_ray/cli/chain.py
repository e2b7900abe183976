"""`pouw chain`."""

from collections import Counter
from typing import Annotated

from typer import Argument, Option, Typer

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import open_chain
from pouw_ray.cli.output import make_list, make_table, report
from pouw_ray.errors import InputError
from pouw_ray.pages.wording import node_name

app = Typer(help="Look at the chain, and check it.", rich_markup_mode=None)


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
    table = make_table(("Height", "Hash", "Miner", "Task", "Transactions"), listed)
    report(as_json, head | {"blocks": blocks}, make_list(figures), "", table)


@app.command()
def verify(home: opt.Home = opt.DEFAULT_HOME, as_json: opt.AsJson = False) -> None:
    """Validate the chain again from its genesis block, and account for every coin."""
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
    report(as_json, found, make_list(figures), "The chain is valid, and every coin is accounted for.")
