"""One run: its sites, its checks and its figures, and the steps that all runs share."""

import time
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.sites.internet import Internet
from benchmarks.sites.site import PORT, Site, list_lost_stakes

T = TypeVar("T")


class CheckFailedError(Exception):
    """Ends a run whose failure has been recorded."""


class Run:
    def __init__(self, internet: Internet, options: Namespace) -> None:
        self.internet, self.options = internet, options
        self.sites: list[Site] = []
        self.figures: dict[str, Any] = {"link": internet.link._asdict()}
        self.failures: list[str] = []
        self._started = time.monotonic()

    def say(self, text: str) -> None:
        print(f"{time.monotonic() - self._started:6.1f} s  {text}", flush=True)

    def check(self, claim: str, holds: object, found: object = None) -> None:
        self.say(f"{'ok' if holds else 'FAILED'}: {claim}" + ("" if found is None else f" ({found})"))
        if not holds:
            self.failures.append(claim)
            if not self.options.keep_going:
                raise CheckFailedError

    @contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        """An error in the step counts as a failed check, so that --keep-going gets past it."""
        try:
            yield
        except CheckFailedError:
            raise
        except Exception as error:
            traceback.print_exc()
            self.check(step, False, type(error).__name__)

    def wait(self, event: str, condition: Callable[[], T | None], seconds: float, pause: float = 1) -> T:
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {seconds} s in vain until {event}")
            time.sleep(pause)
        self.say(event)
        return value

    def add_site(self, name: str, is_behind_nat: bool = False) -> Site:
        self.sites.append(Site(self.internet.add_host(name, is_behind_nat)))
        return self.sites[-1]

    def found(self, founder: Site, miners: int, is_alone: bool = False) -> None:
        changes = [word for change in self.options.set for word in ("--set", change)]
        founder.up("--preset", "wan", "--miners", miners, *changes, is_alone=is_alone)
        self.say(f"{founder.name} is up")

    def join(self, founder: Site, newcomers: dict[Site, tuple[object, ...]]) -> None:
        """They join side by side, each with its options."""
        joining = {}
        for site, options in newcomers.items():
            joining[site] = site.start_joining(founder.invite(self.options.coins), *options)
            self.say(f"{site.name} is invited")
        for site, command in joining.items():
            command.wait(self.options.patience)
            self.say(f"{site.name} has joined")
        self.figures["seconds_until_all_joined"] = time.monotonic() - self._started

    def count_received(self) -> dict[str, int]:
        return {site.name: self.internet.count_received(site.host) for site in self.sites}

    def wait_for_one_chain(self, height: int) -> None:
        """Until each running site has the same block there. Its hash covers all earlier ones."""

        def agree() -> bool:
            hashes = {site.read_block_hash(height) for site in self.sites if site.is_up}
            return len(hashes) == 1 and None not in hashes

        self.wait(f"all running sites agree on block {height}", agree, 300)

    def check_chain(self) -> None:
        with self.attempt("all sites agree on the chain"):
            self.figures["height"] = max(site.read_height() for site in self.sites if site.is_up)
            self.wait_for_one_chain(self.figures["height"])
        with self.attempt("the stakes are read"):
            lost = [stake for task in self.sites[0].read_tasks() for stake in list_lost_stakes(task)]
            self.check("no stake is lost", not lost, lost or None)

    def check_ports(self, seen: Iterable[tuple[str, str]]) -> None:
        """Takes each site's name with each port that it had open."""
        wanted = {(site.name, f"tcp 0.0.0.0:{PORT}") for site in self.sites if site.is_listening}
        self.check("only the gateway's port is open", set(seen) == wanted, seen)

    def stop_sites(self) -> None:
        for site in reversed(self.sites):
            with self.attempt(f"{site.name} stops"):
                site.down()
        self.say("all sites have stopped")

    def check_audit(self, client: Site, data: Path) -> None:
        with self.attempt("the audit passes on the client"):
            client.audit(data, self.options.patience)
            self.say("ok: the audit passes on the client")
