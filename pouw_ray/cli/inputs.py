"""From a command's arguments to an output folder, a network, a wallet and a chain."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from pouw_ray.cli.output import tell
from pouw_ray.errors import InputError, PouwError
from pouw_ray.hosting import DEFAULT_HOME

if TYPE_CHECKING:
    from chain.params import Params
    from pouw_ray.ledger import Chain
    from pouw_ray.network import Network
    from pouw_ray.result.result import Result
    from pouw_ray.task import Task
    from pouw_ray.wallet import Wallet


def check_folder(out: Path | None) -> None:
    """Find out now, not after training, that the result could not be written."""
    folder = (out or Path()).absolute()
    try:
        existing = next(path for path in (folder, *folder.parents) if path.is_symlink() or path.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"cannot write the result to {out or folder}: {error.strerror}") from None


def save_result(result: "Result", out: Path | None) -> Path:
    """A model that is paid for is not given up because its folder has become unusable."""
    try:
        folder = out or _claim_folder()
        result.save(folder)
    except (OSError, InputError) as error:
        spare = Path(tempfile.mkdtemp(prefix="pouw-result-"))
        result.save(spare)
        raise PouwError(f"{error}; the result is in {spare} instead") from None
    return folder


def _claim_folder() -> Path:
    """Making the folder is what claims it, so two commands at once never share one."""
    number = 1
    while True:
        folder = Path("pouw-result" if number == 1 else f"pouw-result-{number}")
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1


def read_params(home: Path | None) -> "Params":
    from actors.runtime.home import Home
    from pouw_ray.errors.translation import translated
    from pouw_ray.hosting.settings import choose_params

    with translated():
        return choose_params(Home(home).read_charter() if home else None, None, None)


def find_client_site() -> Path | None:
    """The default home, if it runs as a site that has joined with no workers, and so only to submit tasks.

    Strangers see a task's data. So any other site must be named, and nothing is sent to one that is down.
    """
    from actors.roles.catalogue import find_role
    from actors.runtime.home import Home, HomeError
    from chain.task.spec.selection import TICKET_ROLES
    from pouw_ray.hosting.daemon import read_link

    home = Home(DEFAULT_HOME)
    with suppress(HomeError):
        charter = home.read_charter() if home.read_site() and read_link(home) else None
        if charter and not any(find_role(entry.name) in TICKET_ROLES for entry in charter.nodes):
            return home.path
    return None


def read_site_miners(home: Path) -> int | None:
    """How many miners a task takes by default, if the home is a site. Its workers are then others' too."""
    from pouw_ray.errors.translation import translated
    from pouw_ray.hosting.members import choose_site_miners, is_site
    from pouw_ray.ledger import open_home

    # A home may have no chain yet, or have it on a cluster's other machines.
    with suppress(PouwError), translated():
        reader = open_home(home)
        return choose_site_miners(reader) if is_site(reader) else None
    return None


def read_task(
    path: Path | None, model: str | None, lora: int | None, max_length: int | None, assurance: str | None
) -> "Task":
    """The flags win over the file."""
    from pouw_ray.task import Task

    return (Task.read(path) if path else Task())._apply_flags(model, lora, max_length, assurance)


def open_network(
    home: Path | None, address: str | None, miners: int = 2, may_found: bool = False
) -> "Network":
    """The running network if there is one. Otherwise it is started for as long as the command takes."""
    from actors.runtime.home import Home
    from pouw_ray.errors.translation import translated
    from pouw_ray.hosting.finding import NotRunning
    from pouw_ray.ledger import open_home
    from pouw_ray.network import Network

    if home is not None or address is not None:
        try:
            return Network.connect(address, home=home)
        except NotRunning:
            if home is not None and not may_found:
                open_home(home)
    tell("starting the network")
    with translated():
        is_site = home is not None and Home(home).read_site() is not None
    # On a site, the task's miners are not the ones to start here.
    return (
        Network._resume(home, address)
        if home and is_site
        else Network.start(miners, home=home, address=address)
    )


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
    from actors.runtime.home import Home
    from pouw_ray.hosting.daemon import read_link
    from pouw_ray.ledger import Chain

    link = read_link(Home(home))
    if address is None and (link is None or link.pid is not None):
        yield Chain.open(home)
        return

    from pouw_ray.hosting.finding import NotRunning
    from pouw_ray.network import Network

    try:
        network = Network.connect(address, home=home)
    except NotRunning:
        if address is not None:
            raise
        yield Chain.open(home)
    else:
        with network:
            yield network.chain
