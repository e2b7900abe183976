"""`pouw network`."""

from typing import Annotated, Any

from typer import Option, Typer

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import parse_settings
from pouw_ray.cli.output import make_list, make_table, report

app = Typer(help="Run a network that stays up between commands.", rich_markup_mode=None)


@app.command()
def up(
    miners: int = 3,
    supervisors: int = 3,
    verifiers: Annotated[int | None, Option(help="By default, as many as verify one block.")] = None,
    evaluators: Annotated[int | None, Option(help="By default, as many as evaluate one task.")] = None,
    replicas: int = 3,
    preset: Annotated[
        str | None, Option(help="The constants of a new home: quick, local, wan or paper.")
    ] = None,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change one constant. May be repeated.")
    ] = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Start the network, and leave it running."""
    from pouw_ray.network import Network

    with Network.start(
        miners,
        home=home,
        address=address,
        detached=True,
        supervisors=supervisors,
        verifiers=verifiers,
        evaluators=evaluators,
        replicas=replicas,
        preset=preset,
        params=parse_settings(changes),
    ) as network:
        _show(network.status(), as_json)


@app.command()
def status(
    home: opt.Home = opt.DEFAULT_HOME, address: opt.Address = None, as_json: opt.AsJson = False
) -> None:
    """Show the chain's height and each node. Exits with 1 if no network is running."""
    from pouw_ray.errors import PouwError
    from pouw_ray.network import Network, NotRunning

    try:
        with Network.connect(address, home=home) as network:
            _show(network.status(), as_json)
    except NotRunning as error:
        report(as_json, {"running": False})
        raise PouwError(str(error)) from None


@app.command()
def down(home: opt.Home = opt.DEFAULT_HOME, address: opt.Address = None, as_json: opt.AsJson = False) -> None:
    """Stop the network. Its home is kept, and unfinished tasks go on at the next start."""
    from pouw_ray.network import stop_network

    was_running = stop_network(home, address)
    message = "The network has stopped." if was_running else "No network was running."
    report(as_json, {"running": False, "was_running": was_running}, message)


def _show(found: dict[str, Any], as_json: bool) -> None:
    figures = {"Ray": found["address"], "Home": found["home"], "Height": found["height"], "Tip": found["tip"]}
    rows = [
        (it["name"], it["is_up"], it.get("machine"), str(it.get("pid", "")), *_describe_hardware(it))
        for it in found["nodes"]
    ]
    report(
        as_json,
        {"running": True, **found},
        make_list(figures),
        "",
        make_table(("Node", "Up", "Machine", "PID", "GPU", "Back end", ""), rows),
    )


def _describe_hardware(node: dict[str, Any]) -> tuple[str, str, str]:
    """Its GPU, its back end, and what is wrong."""
    unused = f"its GPU is not used: {node['gpu_error']}" if node.get("gpu_error") else ""
    return ",".join(node.get("gpus", ())), node.get("backend") or "", node.get("error") or unused
