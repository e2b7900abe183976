"""`pouw` on one host. Each command and each key of its output is named only here."""

import json
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from benchmarks.sites.internet import Command, CommandError, Host

PORT = 7077
Json = dict[str, Any]


class Site:
    def __init__(self, host: Host) -> None:
        self.host, self.name, self.home = host, host.name, host.folder / "home" / ".pouw-ray"
        self.result = host.folder / "result"
        self.is_up = False
        host.environment.pop("POUW_HOME", None)

    @property
    def is_listening(self) -> bool:
        return self.host.nat is None

    def start(self, *arguments: object) -> Command:
        return self.host.start(sys.executable, "-m", "pouw_ray", *arguments)

    def ask(self, *arguments: object, seconds: float = 600) -> Any:
        return json.loads(self.start(*arguments, "--json").wait(seconds))

    def _list_listening_flags(self) -> tuple[str, ...]:
        flags = ("--listen", f"0.0.0.0:{PORT}", "--advertise", f"{self.host.address}:{PORT}")
        return flags if self.is_listening else ()

    def up(self, *options: object, is_alone: bool = False) -> None:
        self.start("network", "up", *options, *(() if is_alone else self._list_listening_flags())).wait()
        self.is_up = True

    def down(self) -> None:
        self.is_up = False
        self.start("network", "down").wait(120)

    def invite(self, coins: int) -> str:
        return self.start("network", "invite", "--coins", coins).wait().strip()

    def start_joining(self, invite: str, *options: object) -> Command:
        self.is_up = True
        return self.start("network", "join", invite, *options, *self._list_listening_flags())

    def read_status(self) -> Json:
        return dict(self.ask("network", "status", seconds=120))

    def read_job(self, job_id: str) -> Json:
        return dict(self.ask("task", "status", job_id, seconds=120))

    def submit(self, data: Path, *options: object) -> str:
        return str(self.ask("task", "submit", data, *options)["id"])

    def fetch_result(self, job_id: str, seconds: float) -> Json:
        return dict(self.ask("task", "result", job_id, "--out", self.result, seconds=seconds))

    def audit(self, data: Path, seconds: float) -> None:
        self.start("audit", self.result, data, "--home", self.home).wait(seconds)

    @cached_property
    def _reader(self) -> "subprocess.Popen[str]":
        command = [sys.executable, "-m", "benchmarks.sites.chain_reader", str(self.home)]
        return self.host.spawn(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def _read_chain(self, method: str, *arguments: object) -> Any:
        reader = self._reader
        assert reader.stdin and reader.stdout
        print(json.dumps([method, *arguments]), file=reader.stdin, flush=True)
        if not (line := reader.stdout.readline()):
            del self._reader
            raise CommandError(f"{self.name}: the chain's {method} could not be read")
        return json.loads(line)

    def read_height(self) -> int:
        return int(self._read_chain("head")["height"])

    def read_block_hash(self, height: int) -> str | None:
        return next(
            (it["hash"] for it in self._read_chain("blocks", height, 1) if it["height"] == height), None
        )

    def read_tasks(self) -> list[Json]:
        return list(self._read_chain("tasks"))

    def read_client_task(self) -> Json:
        """A run posts one task. Until the chain has it, its phase is `waiting`."""
        return next((it for it in self.read_tasks() if not it["is_standing"]), {"phase": "waiting"})


def find_gateway_pid(status: Json) -> int | None:
    return next(node.get("pid") for node in status["nodes"] if node["name"] == "gateway-0")


def find_identity(status: Json) -> tuple[str, str]:
    """The site's ID and its pin."""
    return status["site"]["id"], status["site"]["pin"]


def describe_gateway(status: Json) -> Json:
    """Its own account of its links and traffic, which no check relies on."""
    return {key: value for key, value in status["site"].items() if key != "sites"}


def is_handed_over(job: Json) -> bool:
    return bool(job["handed_over"])


def is_cut_off(report: str) -> bool:
    """Takes what a hostile peer printed. One that never got past the handshake has tested nothing."""
    found = json.loads(report.splitlines()[-1])
    return bool(found["cut_off"] and found["logged_in"])


def list_paid_sites(result: Json) -> set[str]:
    """Those with a miner who earned something."""
    return {it["site"] for it in result["payouts"] if it["role"] == "miner" and it["earned"] > 0} - {None}


def list_lost_stakes(task: Json) -> list[Json]:
    """Those that were forfeited, or held back from an absent node."""
    return [*task["slashed"], *(it for it in task["dismissed"] if it["stake_held"])]


def summarise(result: Json) -> Json:
    keys = ("test_metrics", "iterations", "train_seconds", "update_bytes", "blocks", "audits", "dismissed")
    return {key: result.get(key) for key in keys}
