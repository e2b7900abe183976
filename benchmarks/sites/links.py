"""Checks the internet itself, with no Ray: round trips, rates, counters, the NAT and each fault."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.harness import measure_cpu
from benchmarks.sites.internet import Host
from benchmarks.sites.probe import PORT
from benchmarks.sites.run import Run

_PROBE = (sys.executable, "-I", Path(__file__).with_name("probe.py"))


def _probe(host: Host, action: str, address: str) -> Any:
    return json.loads(host.run(*_PROBE, action, address, seconds=60))


def _measure_transfer(run: Run, direction: str, laptop: Host, server: Host) -> None:
    internet, receiver = run.internet, laptop if direction == "download" else server
    cpu, received = measure_cpu(internet.delay_lines), internet.count_received(receiver)
    started, found = time.monotonic(), _probe(laptop, direction, server.address)
    cores = (measure_cpu(internet.delay_lines) - cpu) / (time.monotonic() - started)
    counted = (internet.count_received(receiver) - received) / found["bytes"]
    run.figures[direction] = {"megabits": found["megabits"], "counted": counted, "delay_line_cores": cores}
    run.check(f"the {direction} fills the link", found["megabits"] > 0.8 * internet.link.megabits, found)
    run.check("it is no faster than the link", found["overall"] < internet.link.megabits)
    run.check("the counter has the bytes and their headers", 1.04 < counted < 1.1, counted)


def _check_faults(run: Run, laptop: Host, server: Host, other: Host) -> None:
    internet, former = run.internet, laptop.address
    internet.change_address(laptop)
    seen_as = _probe(laptop, "ping", server.address)["seen_as"]
    run.check("the NAT's address changes", former != seen_as == laptop.address, seen_as)
    internet.unplug(laptop)
    run.check("a link that is down carries nothing", not _probe(laptop, "ping", server.address))
    internet.plug_in(laptop)
    internet.partition([laptop, other])
    run.check("a partition keeps the halves apart", not _probe(laptop, "ping", server.address))
    run.check("a half holds together", _probe(laptop, "ping", other.address))
    internet.heal()
    run.check("a partition heals", _probe(laptop, "ping", server.address))


def run_links(run: Run) -> None:
    internet = run.internet
    server, other, laptop = (internet.add_host(it, it == "laptop") for it in ("server", "other", "laptop"))
    run.check("a new host has no open port", not server.list_open_ports())
    for host in internet.hosts:
        host.start(*_PROBE, "serve")
    run.wait("the servers listen", lambda: all(host.list_open_ports() for host in internet.hosts), 30)
    run.check("an open port is listed", server.list_open_ports() == [f"tcp 0.0.0.0:{PORT}"])
    found = _probe(laptop, "ping", server.address)
    run.figures["round_trip_ms"] = found["round_trip_ms"]
    run.check(
        "the round trip is as set", 0 <= found["round_trip_ms"] - internet.link.round_trip_ms < 10, found
    )
    run.check("the NAT hides its host", found["seen_as"] == laptop.address, found)
    run.check("nothing dials in through the NAT", not _probe(server, "ping", laptop.address))
    for direction in ("download", "upload"):
        _measure_transfer(run, direction, laptop, server)
    _check_faults(run, laptop, server, other)
