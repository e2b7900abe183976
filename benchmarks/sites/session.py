"""A founder, a miners' site and a client, the last two behind NAT, from the first command to the audit."""

import json
import time

from benchmarks.harness import OUT
from benchmarks.sites.deliveries import list_deliveries
from benchmarks.sites.needs import count_needed
from benchmarks.sites.run import Run
from benchmarks.sites.site import Json, Site, describe_gateway, list_paid_sites, summarise
from benchmarks.sites.workloads import Workload

_MAX_TIME_RATIO, _MAX_BYTES_RATIO = 2, 1.5


def _train(run: Run, client: Site, workload: Workload) -> Json:
    """Ports are listed all along, since a role might open one only while it works."""
    started, ports = time.monotonic(), set[tuple[str, str]]()
    command = client.start("train", workload.data, *workload.options, "--out", client.result, "--json")
    run.say(f"the client trains, and its progress goes to {command.errors}")
    phase = "waiting"

    def has_ended() -> bool:
        nonlocal phase
        ports.update((site.name, port) for site in run.sites for port in site.host.list_open_ports())
        if phase != (phase := run.sites[0].read_client_task()["phase"]):
            run.say(f"the task is {phase}")
        return not command.is_running

    run.wait("the client's command has ended", has_ended, run.options.patience, pause=2)
    result = dict(json.loads(command.wait()))
    run.figures |= {"seconds": time.monotonic() - started, **summarise(result), "open_ports": sorted(ports)}
    return result


def run_alone(run: Run, workload: Workload) -> None:
    """The same task with all four miners at the founder's, which is also the client."""
    founder = run.add_site("founder")
    run.found(founder, miners=4, is_alone=True)
    _train(run, founder, Workload(workload.data, (*workload.options, "--home", founder.home)))
    run.check("no port is open", not run.figures["open_ports"], run.figures["open_ports"] or None)


def _compare_time(run: Run, name: str) -> None:
    path = OUT / f"sites-{name}-one-site.json"
    alone = json.loads(path.read_text())["results"] if path.exists() else {}
    if "seconds" not in alone or alone["task"] != run.figures["task"]:
        run.say("the time is NOT compared: first run the same with --one-site")
        return
    run.figures["time_ratio"] = ratio = run.figures["seconds"] / alone["seconds"]
    run.figures["train_time_ratio"] = run.figures["train_seconds"] / alone["train_seconds"]
    run.check("the task takes at most twice as long as on one site", ratio <= _MAX_TIME_RATIO, f"{ratio:.2f}")


def _compare_bytes(run: Run, client: Site, height: int, has_targets: bool) -> None:
    homes = {site.name: site.home for site in run.sites}
    deliveries = list_deliveries(homes, client.name, client.result, height)
    needed = count_needed(deliveries, homes, [site.name for site in run.sites if site.is_listening])
    ratios = {name: run.figures["received_bytes"][name] / needed[name].total() for name in homes}
    run.figures |= {"needed_bytes": needed, "bytes_ratio": ratios}
    if has_targets:
        is_lean = max(ratios.values()) <= _MAX_BYTES_RATIO
        run.check("no site receives more than 1.5 times the bytes that it needs", is_lean, ratios)


def run_session(run: Run, workload: Workload, name: str, has_targets: bool) -> None:
    """Without targets, time, blocks and bytes are only recorded."""
    founder, miners, client = (run.add_site(it, it != "founder") for it in ("founder", "miners", "client"))
    run.found(founder, miners=2)
    run.join(founder, {miners: ("--miners", 2), client: ("--miners", 0)})
    run.figures["received_bytes_before_the_task"] = run.count_received()
    result = _train(run, client, workload)
    run.figures["received_bytes"], height = run.count_received(), founder.read_height()
    with run.attempt("the result is read"):
        run.check("miners of two sites are paid", len(list_paid_sites(result)) == 2)
        if has_targets:
            run.check("the task won blocks", result["blocks"] > 0, result["blocks"])
    run.check_ports(run.figures["open_ports"])
    run.check_chain()
    with run.attempt("the gateways' own figures are read"):
        run.figures["gateways"] = {site.name: describe_gateway(site.read_status()) for site in run.sites}
    # The audit needs no network, and has the cores to itself this way.
    run.stop_sites()
    if has_targets:
        with run.attempt("the time is compared"):
            _compare_time(run, name)
    with run.attempt("the bytes are compared"):
        _compare_bytes(run, client, height, has_targets)
    run.check_audit(client, workload.data)
