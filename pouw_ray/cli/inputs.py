"""From a command's arguments to a data set, an output folder and a network."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from pouw_ray.cli.output import tell
from pouw_ray.errors import InputError

if TYPE_CHECKING:
    from chain.params import Params
    from pouw_ray.data import Dataset
    from pouw_ray.ledger import Chain
    from pouw_ray.network import Network
    from pouw_ray.wallet import Wallet

_READING_OPTIONS = (
    "kind",
    "ignore",
    "categorical",
    "missing",
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "sheet",
)


def pick_reading_options(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in _READING_OPTIONS if arguments.get(name) is not None}


def read_dataset(arguments: dict[str, Any]) -> "Dataset":
    """`arguments` are the command's own, by name."""
    from pouw_ray.data import Dataset

    return Dataset.read(
        arguments["data"], arguments["target"], arguments["labels"], **pick_reading_options(arguments)
    )


def choose_folder(out: Path | None) -> Path:
    """Find out now, not after training, that the result could not be written."""
    if out is None:
        names = (Path("pouw-result" if number == 1 else f"pouw-result-{number}") for number in count(1))
        out = next(path for path in names if not path.exists())
    existing = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"cannot write the result to {out}: {error.strerror}") from None
    return out


def read_params(home: Path | None) -> "Params":
    from actors.home import Home
    from pouw_ray.settings import choose_params
    from pouw_ray.translation import translated

    with translated():
        return choose_params(Home(home).read_charter() if home else None, None, None)


def open_network(
    home: Path | None, address: str | None, miners: int = 2, may_found: bool = False
) -> "Network":
    """The running network if there is one. Otherwise it is started for as long as the command takes."""
    from pouw_ray.ledger import open_home
    from pouw_ray.network import Network, NotRunning

    if home is not None or address is not None:
        try:
            return Network.connect(address, home=home)
        except NotRunning:
            if home is not None and not may_found:
                open_home(home)
    tell("starting the network")
    return Network.start(miners, home=home, address=address)


def open_wallet(network: "Network", name: str) -> "Wallet":
    try:
        return network.wallet(name, os.environ.get("POUW_PASSPHRASE"))
    except InputError as error:
        if "passphrase" not in str(error) or not sys.stdin.isatty():
            raise
    return network.wallet(name, typer.prompt(f"Passphrase of {name}", hide_input=True, err=True))


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    parsed = {}
    for setting in settings or ():
        name, _, value = setting.partition("=")
        try:
            parsed[name.strip().replace("-", "_")] = json.loads(value)
        except ValueError:
            raise InputError(
                f"--set takes NAME=VALUE with a number, true or false, not {setting!r}"
            ) from None
    return parsed


@contextmanager
def open_chain(home: Path, address: str | None) -> Iterator["Chain"]:
    """From the home's own stores, which needs no Ray, unless the network runs on a cluster."""
    from actors.home import Home
    from pouw_ray.daemon import read_link
    from pouw_ray.ledger import Chain

    link = read_link(Home(home))
    if address is None and (link is None or link.pid is not None):
        yield Chain.open(home)
        return

    from pouw_ray.network import Network

    with Network.connect(address, home=home) as network:
        yield network.chain
