"""`pouw network`."""

import sys
from typing import Annotated, Any

from typer import Argument, Option, Typer

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import parse_settings
from pouw_ray.cli.output import make_list, make_table, report, tell
from pouw_ray.errors import InputError, PouwError

app = Typer(help="Run a network that stays up between commands.", rich_markup_mode=None)

Count = Annotated[int | None, Option(help="By default 3, or on a site as many as it has.")]
JoinedCount = Annotated[int | None, Option(help="By default none, or as many as the site has.")]
Listen = Annotated[str | None, Option(metavar="HOST:PORT", help="Let other sites connect here.")]
Advertise = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Where other sites dial, if that is not --listen.")
]
Cores = Annotated[int | None, Option(help="How many cores of a machine a site may use. By default all.")]
MaxHours = Annotated[float | None, Option(help="The largest task that a site takes, in hours of one core.")]
MaxWeights = Annotated[
    int | None, Option(help="The largest model that a site takes, frozen weights included.")
]
MinPrice = Annotated[
    str | None, Option(metavar="COINS", help="The least that a task must pay for an hour of one core.")
]
MinFee = Annotated[
    str | None, Option(metavar="COINS", help="The least that a task must pay for each of its miners.")
]


@app.command()
def up(
    miners: Count = None,
    supervisors: Count = None,
    verifiers: Annotated[int | None, Option(help="By default, as many as verify one block.")] = None,
    evaluators: Annotated[int | None, Option(help="By default, as many as evaluate one task.")] = None,
    replicas: Count = None,
    preset: Annotated[
        str | None, Option(help="The constants of a new home: quick, local, wan or paper.")
    ] = None,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change one constant. May be repeated.")
    ] = None,
    listen: Listen = None,
    advertise: Advertise = None,
    cores: Cores = None,
    max_hours: MaxHours = None,
    max_weights: MaxWeights = None,
    min_price: MinPrice = None,
    min_fee: MinFee = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Start the network, and leave it running. With --listen it is a site, which others can join."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.network import Network

    with show_activity() as on_progress:
        network = Network.start(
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
            listen=listen,
            advertise=advertise,
            cores=cores,
            max_hours=max_hours,
            max_weights=max_weights,
            min_price=min_price,
            min_fee=min_fee,
            on_progress=on_progress,
        )
    with network:
        _show(network.status(), as_json)


@app.command()
def invite(
    coins: Annotated[
        str, Option(metavar="N", help="Coins from the default wallet, for whoever uses it first.")
    ] = "0",
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Print one line with which another site can join."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.formatting.money import to_coins
    from pouw_ray.hosting.invites import parse_invite
    from pouw_ray.hosting.inviting import name_invite, read_gift
    from pouw_ray.network import Network

    amount = to_coins(read_gift(coins))
    with Network.connect(address, home=home) as network, show_activity("making the invite"):
        line = network.invite(coins)
    keys = parse_invite(line).keys
    invite_id = name_invite(keys) if keys else None
    report(as_json, {"invite": line, "id": invite_id, "coins": amount}, line)
    if invite_id:
        tell(f"whoever reads this can take its coins; `pouw network revoke {invite_id}` takes them back")


@app.command()
def invites(
    home: opt.Home = opt.DEFAULT_HOME, address: opt.Address = None, as_json: opt.AsJson = False
) -> None:
    """List this home's invites whose coins nobody has taken yet."""
    from pouw_ray.network import Network

    with Network.connect(address, home=home) as network:
        found = network.invites()
    table = make_table(("Invite", "Coins"), [(it["id"], it["coins"]) for it in found])
    report(as_json, found, table if found else "No invite holds coins.")


@app.command()
def revoke(
    invite: Annotated[str, Argument(help="The invite, or the start of its ID.", show_default=False)],
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Take back the coins of an invite that has not been used."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.formatting.money import format_coins
    from pouw_ray.network import Network

    with Network.connect(address, home=home) as network, show_activity() as on_progress:
        coins = network.revoke_invite(invite, on_progress=on_progress)
    report(as_json, {"coins": coins}, f"The default wallet got {format_coins(coins)} back.")


@app.command()
def join(
    invite: Annotated[
        str, Argument(help="The line that `pouw network invite` printed, or - for stdin.", show_default=False)
    ],
    miners: Annotated[
        int | None, Option(help="By default 1, or as many as the site has. 0 for a client.")
    ] = None,
    supervisors: JoinedCount = None,
    verifiers: JoinedCount = None,
    evaluators: JoinedCount = None,
    replicas: Annotated[int | None, Option(help="By default 1, or as many as the site has.")] = None,
    machines: Annotated[
        int | None, Option(min=1, help="With --address, first wait until the cluster has this many.")
    ] = None,
    listen: Listen = None,
    advertise: Advertise = None,
    cores: Cores = None,
    max_hours: MaxHours = None,
    max_weights: MaxWeights = None,
    min_price: MinPrice = None,
    min_fee: MinFee = None,
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    as_json: opt.AsJson = False,
) -> None:
    """Become a site of another owner's network, and leave it running."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.hosting.invites import parse_invite
    from pouw_ray.hosting.launching import wait_for_machines
    from pouw_ray.network import Network

    if machines is not None and address is None:
        raise InputError("--machines is for a cluster; give --address too")
    invite = sys.stdin.read() if invite == "-" else invite
    with show_activity() as on_progress:
        if machines and address:
            parse_invite(invite)
            wait_for_machines(address, machines, on_progress)
        network = Network.join(
            invite,
            miners,
            home=home,
            address=address,
            detached=True,
            supervisors=supervisors,
            verifiers=verifiers,
            evaluators=evaluators,
            replicas=replicas,
            listen=listen,
            advertise=advertise,
            cores=cores,
            max_hours=max_hours,
            max_weights=max_weights,
            min_price=min_price,
            min_fee=min_fee,
            on_progress=on_progress,
        )
    with network:
        _show(network.status(), as_json)


@app.command()
def leave(
    home: opt.Home = opt.DEFAULT_HOME, address: opt.Address = None, as_json: opt.AsJson = False
) -> None:
    """Finish this site's tasks, return its tickets, and stop. Its home keeps its coins."""
    from pouw_ray.cli.activity import show_activity
    from pouw_ray.network import Network

    with Network.connect(address, home=home) as network, show_activity() as on_progress:
        unfetched = network.leave(on_progress=on_progress)
    report(as_json, {"running": False, "unfetched": unfetched}, "The site has left, and has stopped.")


@app.command()
def status(
    home: opt.Home = opt.DEFAULT_HOME, address: opt.Address = None, as_json: opt.AsJson = False
) -> None:
    """Show the chain's height and each node. Exits with 1 if no network is running."""
    from pouw_ray.hosting.finding import NotRunning
    from pouw_ray.network import Network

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
    from pouw_ray.cli.sites import render_site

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
        *render_site(found["site"]),
    )


def _describe_hardware(node: dict[str, Any]) -> tuple[str, str, str]:
    """Its GPU, its back end, and what is wrong."""
    unused = f"its GPU is not used: {node['gpu_error']}" if node.get("gpu_error") else ""
    return ",".join(node.get("gpus", ())), node.get("backend") or "", node.get("error") or unused
