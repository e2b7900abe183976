"""`pouw explorer`."""

from contextlib import suppress
from typing import Annotated

from typer import Option

from pouw_ray.cli import options as opt
from pouw_ray.cli.inputs import open_chain
from pouw_ray.cli.output import tell

_DEFAULT_PORT = 8642


def explorer(
    home: opt.Home = opt.DEFAULT_HOME,
    address: opt.Address = None,
    port: Annotated[
        int, Option(min=0, max=65_535, metavar="N", help="A port on 127.0.0.1, or 0 for any free one.")
    ] = _DEFAULT_PORT,
) -> None:
    """Serve live, read-only pages about the chain to a browser on this machine."""
    from pouw_ray.explorer.server import Explorer

    with open_chain(home, address) as chain, Explorer(chain, port) as server, suppress(KeyboardInterrupt):
        print(server.url, flush=True)
        tell("Open this address in a browser. Ctrl-C stops the explorer.")
        server.serve_forever()
