"""The command line. It exits with 1 if a check fails, and then keeps the sites' homes and logs."""

import argparse
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import benchmarks.sites
from benchmarks.harness import save
from benchmarks.sites.faults import FAULTS, run_faults
from benchmarks.sites.internet import Internet, Link, find_obstacle
from benchmarks.sites.links import run_links
from benchmarks.sites.run import CheckFailedError, Run
from benchmarks.sites.session import run_alone, run_session
from benchmarks.sites.workloads import write_reference, write_tickets

_DEFAULTS = {
    "links": {"round_trip": 50, "megabits": 50},
    "session": {"round_trip": 50, "megabits": 50, "rows": 1_500},
    "reference": {"round_trip": 200, "megabits": 20, "rows": 10_000},
    # 30 MB, and enough epochs to outlast the faults.
    "faults": {"round_trip": 50, "megabits": 50, "rows": 38_000, "epochs": 150},
}


def _parse() -> argparse.Namespace:
    description = benchmarks.sites.__doc__
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("run", choices=_DEFAULTS)
    add("--data", type=Path, help="for session: the folder that holds banking77/train.csv")
    add("--one-site", action="store_true", help="for session and reference: the same task on one site")
    add("--faults", nargs="+", choices=FAULTS, default=FAULTS, help="for faults: only these")
    add("--supervisors", type=int, default=2, help="for faults: how many the miners' site offers")
    add("--rows", type=int)
    add("--epochs", type=int, help="for reference and faults")
    add("--round-trip", type=int, metavar="MS")
    add("--megabits", type=int, help="in a second, for each site and direction")
    add("--coins", type=int, default=1_000, help="in each invite")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a constant of the network")
    add("--patience", type=float, default=1_800, metavar="SECONDS", help="for each long step")
    add("--keep-going", action="store_true", help="after a failed check")
    add("--keep", action="store_true", help="keep the homes and logs even if all is well")
    parser.set_defaults(**_DEFAULTS[parser.parse_args().run])
    options = parser.parse_args()
    if options.run == "session" and not (options.data and (options.data / "banking77/train.csv").exists()):
        parser.error("session needs --data, a folder that holds banking77/train.csv")
    if options.one_site and options.run not in ("session", "reference"):
        parser.error("--one-site goes with session or reference")
    if obstacle := find_obstacle():
        parser.error(obstacle)
    return options


def _perform(run: Run, folder: Path) -> None:
    options = run.options
    if options.run == "links":
        run_links(run)
        return
    run.figures["task"] = {"rows": options.rows, "epochs": options.epochs, "set": options.set}
    if options.run == "session":
        workload = write_tickets(options.data, options.rows, folder)
    else:
        workload = write_reference(options.rows, options.epochs, folder)
    if options.one_site:
        run_alone(run, workload)
    elif options.run == "faults":
        run_faults(run, workload)
    else:
        run_session(run, workload, options.run, has_targets=options.run == "session")


def main() -> None:
    options, folder = _parse(), Path(tempfile.mkdtemp(prefix="pouw-sites-"))
    with Internet(folder, Link(options.round_trip, options.megabits)) as internet:
        run = Run(internet, options)
        run.say(f"the homes and logs are in {folder}")
        with suppress(CheckFailedError), run.attempt("the run reaches its end"):
            _perform(run, folder)
    name = f"sites-{options.run}" + ("-one-site" if options.one_site else "")
    save(name, run.figures | {"failures": run.failures})
    if run.failures:
        sys.exit(f"failed: {'; '.join(run.failures)}\nthe homes and logs are kept in {folder}")
    if not options.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
