"""The `pouw` command: a thin layer of Typer over the Python API.

This file lists the commands, and `main` turns errors into one line and an exit code. To follow one command
from its flags to its output, start with `train.py`.

- The commands are in `train.py` (`demo` and `train`), `local.py` (those that need no network), `explorer.py`,
  and a file for each group: `network.py`, `task.py`, `wallet.py` and `chain.py`.
- `options.py` declares the flags that commands share, and `data_flags.py` those that read a data file.
- `inputs.py` turns arguments into a folder, a network, a wallet or a chain.
- `output.py` prints tables or JSON on stdout, and `progress.py` shows a running task on stderr.
  `activity.py` shows any other long step there, and `plan.py` prints a dry run.
  `sites.py` prints a site's part of the status.

Each command imports what it needs when it runs, so that `--help` is quick.
"""

import io
import os
import signal
import sys
from collections.abc import Callable

import typer

from pouw_ray.cli import chain, explorer, local, network, task, train, wallet
from pouw_ray.errors import InputError, PouwError
from pouw_ray.errors.shadowing import check_packages

app = typer.Typer(
    help="Train models on a blockchain whose mining is the training.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"max_content_width": 120},
    rich_markup_mode=None,
)
_COMMANDS: list[Callable[..., None]] = [train.demo, train.train, local.predict, local.export, local.audit]
_COMMANDS += [local.inspect, local.simulate, local.doctor, explorer.explorer, local.roi]
for command in _COMMANDS:
    app.command()(command)
for group in (network, task, wallet, chain):
    app.add_typer(group.app, name=group.__name__.rpartition(".")[2], no_args_is_help=True)


def main() -> None:
    """Exits with 0 on success, 1 for a failed task or check, and 2 for bad input."""
    # Roles run side by side on the cores, and a thread pool in the driver would only spin.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A user's text may have letters that the locale lacks.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    try:
        check_packages()
        app(prog_name="pouw")
    except (PouwError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
