"""One task on four sites, two of which listen, while one thing after another goes wrong."""

import sys
import time
from collections import deque

from benchmarks.sites.run import Run
from benchmarks.sites.site import (
    PORT,
    describe_gateway,
    find_gateway_pid,
    find_identity,
    is_cut_off,
    is_handed_over,
    summarise,
)
from benchmarks.sites.workloads import Workload

ATTACKS = ("flood", "oversized", "malformed", "slow")
FAULTS = ("gateway", "link", "address", "relay", "client", *ATTACKS, "partition")
_OUTAGE_SECONDS = 30
# A gateway's queues may fill up to their limits, but no further.
_MAX_GROWTH_BYTES = 64 << 20
# More than any block's evidence, and much less than the task's data.
_TRANSFER_BYTES = 3 << 20


class _Story:
    def __init__(self, run: Run, workload: Workload) -> None:
        self._run, self._internet, self._workload = run, run.internet, workload
        self._chosen = run.options.faults
        self._founder, self._relay = run.add_site("founder"), run.add_site("relay")
        self._miners, self._client = run.add_site("miners", True), run.add_site("client", True)
        self._job_id = ""
        self._figures = run.figures.setdefault("faults", {})

    def _read_phase(self) -> str:
        return str(self._founder.read_client_task()["phase"])

    def _wait_for_phase(self, *phases: str) -> None:
        run = self._run
        run.wait(f"the task is {phases[0]}", lambda: self._read_phase() in phases, run.options.patience)

    def _begin(self, fault: str) -> None:
        phase = self._read_phase()
        self._figures[fault] = {"phase": phase}
        is_open = phase in ("keying", "training", "evaluating")
        self._run.check(
            f"the task is under way at the fault `{fault}`, or --epochs is too low", is_open, phase
        )

    def _recover(self, fault: str) -> None:
        """A block that is mined after the fault must reach every site."""
        started, height = time.monotonic(), max(site.read_height() for site in self._run.sites if site.is_up)
        self._run.wait_for_one_chain(height + 1)
        self._figures[fault]["seconds_to_a_shared_block"] = time.monotonic() - started

    def _kill_gateway(self, pids: dict[str, int | None]) -> None:
        """The counters show a transfer at once, while `network status` takes as long as one lasts."""
        run, recent = self._run, deque[dict[str, int]](maxlen=12)

        def find_receiver() -> str | None:
            recent.append(run.count_received())
            return next((it for it in pids if recent[-1][it] - recent[0][it] > _TRANSFER_BYTES), None)

        name = run.wait("a transfer is under way", find_receiver, run.options.patience, pause=0.25)
        site, pid = next(it for it in run.sites if it.name == name), pids[name]
        assert pid, f"{name} showed no gateway"
        site.host.kill(pid)
        received = self._internet.count_received(site.host) - recent[0][name]
        self._begin("gateway")
        self._figures["gateway"] |= {"site": name, "received_bytes": received}
        # The training part is more than half of the file.
        is_midway = received < self._workload.data.stat().st_size / 2
        run.check(f"the gateway of {name} is killed during the transfer", is_midway, f"{received} bytes in")
        run.wait("it runs again", lambda: find_gateway_pid(site.read_status()) not in (None, pid), 120, 3)
        self._recover("gateway")

    def _cut_link(self) -> None:
        self._internet.unplug(self._miners.host)
        time.sleep(_OUTAGE_SECONDS)
        self._internet.plug_in(self._miners.host)
        self._recover("link")

    def _change_address(self) -> None:
        self._internet.change_address(self._miners.host)
        self._recover("address")

    def _stop_relay(self) -> None:
        self._figures["relay"]["gateway"] = describe_gateway(self._relay.read_status())
        self._relay.down()
        self._recover("relay")

    def _stop_client(self) -> None:
        run, client = self._run, self._client
        run.wait("the data is handed over", lambda: is_handed_over(client.read_job(self._job_id)), 300, 5)
        client.down()
        phase = self._read_phase()
        run.check("the client has left before any evaluator could ask it", phase == "training", phase)

    def _attack(self, attack: str, site_id: str, pin: str, pid: int) -> None:
        """Each comes from a new address, which no ban covers yet."""
        run, target = self._run, self._founder.host
        samples = [target.measure_memory(pid)]
        peer = (sys.executable, "-m", "tests.actors.runtime.hostile_peer", target.address, PORT, attack)
        command = self._internet.add_host(attack).start(*peer, "--site", site_id, "--pin", pin)

        def has_ended() -> bool:
            samples.append(target.measure_memory(pid))
            return not command.is_running

        run.wait(f"the peer `{attack}` has ended", has_ended, 300, pause=0.1)
        report, growth = command.wait(may_fail=True).strip(), max(samples) - samples[0]
        self._figures[attack] |= {"report": report, "resident_bytes": samples[0], "growth_bytes": growth}
        run.check(f"the peer `{attack}` is cut off", is_cut_off(report), report)
        run.check("the gateway's memory stays flat", growth <= _MAX_GROWTH_BYTES, f"+{growth / 1e6:.1f} MB")

    def _partition(self) -> None:
        """An idle network rests, so a payment is made to move the founder's half on."""
        run = self._run
        self._internet.partition([self._relay.host, self._miners.host])
        run.say("the sites are split into halves")
        self._founder.invite(coins=1)
        time.sleep(_OUTAGE_SECONDS)
        heights = {site.name: site.read_height() for site in run.sites}
        run.check("the halves have different chains", heights["founder"] > heights["miners"], heights)
        self._internet.heal()
        started = time.monotonic()
        run.wait_for_one_chain(heights["founder"])
        self._figures["partition"] = {"heights": heights, "seconds_to_heal": time.monotonic() - started}

    def set_up(self) -> None:
        run, workload = self._run, self._workload
        run.found(self._founder, miners=2)
        # Only a supervisor behind NAT makes the client's packets pass through a relay.
        roles, idle = ("--miners", 2, "--supervisors", run.options.supervisors), ("--miners", 0)
        run.join(self._founder, {self._miners: roles, self._relay: idle, self._client: idle})
        workers = (self._founder, self._miners) if "gateway" in self._chosen else ()
        pids = {site.name: find_gateway_pid(site.read_status()) for site in workers}
        self._job_id = self._client.submit(workload.data, *workload.options)
        run.say("the task is submitted")
        if pids:
            with run.attempt("the network survives the fault `gateway`"):
                self._kill_gateway(pids)
        self._wait_for_phase("training", "evaluating", "settling", "closed")

    def disturb(self) -> None:
        run = self._run
        faults = {
            "link": self._cut_link,
            "address": self._change_address,
            "relay": self._stop_relay,
            "client": self._stop_client,
        }
        for fault in (it for it in faults if it in self._chosen):
            with run.attempt(f"the network survives the fault `{fault}`"):
                self._begin(fault)
                faults[fault]()
        if attacks := [it for it in ATTACKS if it in self._chosen]:
            status = self._founder.read_status()
            for attack in attacks:
                with run.attempt(f"the gateway survives the peer `{attack}`"):
                    self._begin(attack)
                    self._attack(attack, *find_identity(status), find_gateway_pid(status) or 0)

    def finish(self) -> None:
        run, client = self._run, self._client
        self._wait_for_phase("closed")
        outcome = self._founder.read_client_task()["outcome"]
        run.check("the task is evaluated", outcome == "evaluated", outcome)
        for site in (it for it in (client, self._relay) if not it.is_up):
            with run.attempt(f"{site.name} starts again"):
                site.up()
                run.say(f"{site.name} is up again")
        with run.attempt("the client gets its model"):
            run.figures |= summarise(client.fetch_result(self._job_id, run.options.patience))
            run.check("the client gets its model", (client.result / "model.safetensors").exists())
        if "partition" in self._chosen:
            with run.attempt("a partition heals"):
                self._partition()
        run.check_chain()
        run.figures["received_bytes"] = run.count_received()


def run_faults(run: Run, workload: Workload) -> None:
    story = _Story(run, workload)
    story.set_up()
    story.disturb()
    story.finish()
