"""`pouw wallet`."""

import os
from typing import Annotated, Any

import typer
from typer import Argument, Option, Typer

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import open_chain, open_network, open_wallet
from pouw_ray.cli.output import make_table, report
from pouw_ray.errors import InputError
from pouw_ray.pages.wording import node_name

app = Typer(help="Keys and coins. POUW_PASSPHRASE, if set, spares the prompt.", rich_markup_mode=None)

Owner = Annotated[
    str | None, Argument(metavar="[NAME]", help="A wallet or a node. By default, all.", show_default=False)
]


@app.command()
def new(
    name: str,
    encrypt: Annotated[bool, Option("--encrypt", help="Protect the key with a passphrase.")] = False,
    home: opt.Home = opt.DEFAULT_HOME,
    as_json: opt.AsJson = False,
) -> None:
    """Make a wallet, and print its address."""
    from pouw_ray.wallet import Wallet

    passphrase = None
    if encrypt:
        passphrase = os.environ.get("POUW_PASSPHRASE") or typer.prompt(
            "Passphrase", hide_input=True, confirmation_prompt=True, err=True
        )
    address = Wallet.create(name, home, passphrase)
    report(as_json, {"name": name, "address": address, "encrypted": encrypt}, address)


@app.command()
def balance(
    name: Owner = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Show the coins of the home's wallets and nodes."""
    with open_chain(home, address) as chain:
        found = _select(chain.balances(), name)
    rows = [(it["name"], it["spendable"], it["immature"], it["staked"], it["address"]) for it in found]
    report(
        as_json,
        found[0] if name else found,
        make_table(("Name", "Spendable", "Immature", "Staked", "Address"), rows),
    )


@app.command()
def send(
    to: Annotated[str, Argument(help="An address, or a wallet or node of this home.", show_default=False)],
    coins: str,
    fee: Annotated[str | None, Option(help="In coins. By default 0.0001.")] = None,
    wallet: opt.WalletName = "default",
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Send coins, and wait until they are in a block."""
    from pouw_ray.formatting.money import to_atoms, to_coins

    atoms = to_atoms(coins)
    with open_network(home, address) as network:
        transaction = open_wallet(network, wallet).send(to, coins, fee=fee)
    report(as_json, {"transaction": transaction, "to": to, "coins": to_coins(atoms)}, transaction)


@app.command()
def collect(
    wallet: Annotated[str, Option(metavar="NAME", help="The wallet that gets them.")] = "default",
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Move the coins that this home's workers can spare into a wallet."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.formatting.money import format_coins

    with open_network(home, address) as network:
        target = open_wallet(network, wallet)
        with show_activity("collecting"):
            coins = target.collect()
    report(as_json, {"coins": coins}, f"The wallet {wallet} got {format_coins(coins)}.")


@app.command()
def tickets(
    name: Owner = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the tickets that nodes hold."""
    with open_chain(home, address) as chain:
        owners = {it["address"] for it in _select(chain.balances(), name)}
        found = [ticket for ticket in chain.tickets() if name is None or ticket["address"] in owners]
    rows = [
        (
            it["id"][:12],
            node_name(it) if it["name"] or it["site"] else it["address"],
            it["role"],
            it["stake"],
            it["is_live"],
            it["expiry_height"],
        )
        for it in found
    ]
    report(as_json, found, make_table(("Ticket", "Owner", "Role", "Stake", "Live", "Expires at"), rows))


def _select(owners: list[dict[str, Any]], name: str | None) -> list[dict[str, Any]]:
    found = [owner for owner in owners if name in (None, owner["name"], owner["address"])]
    if not found:
        raise InputError(f"this home has no wallet or node {name!r}")
    return found
