"""Hosts made of namespaces, on a switch that leads nowhere else.

    host ── [NAT] ── tap ═ delay line ═ tap ── switch

Each tap's queue limits the rate in one direction. A round trip passes four delay lines.
"""

import ipaddress
import itertools
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

import psutil

CHECKOUT = Path(__file__).parents[2]
# Reserved for documentation (RFC 5737). Gateways count these as private, like the addresses behind a NAT.
_SUBNET = "192.0.2."
_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "ss": "iproute2", "nft": "nftables", "nsenter": "util-linux"}
_NAT_RULES = """
table ip nat {
    chain postrouting { type nat hook postrouting priority srcnat; oifname wan0 masquerade; }
    chain forward {
        type filter hook forward priority filter; policy drop
        iifname lan0 accept
        ct state established,related accept
    }
    chain input { type filter hook input priority filter; iifname wan0 drop; }
}
"""
# The most that crosses a link at once. It lasts 7 ms at 20 Mbit/s.
_FRAME_BYTES = 16_384


class Link(NamedTuple):
    # Between any two hosts.
    round_trip_ms: int
    # Of each host, each way.
    megabits: int


class CommandError(Exception):
    """A command on a host failed, or took too long."""


def find_obstacle() -> str | None:
    """Why no hosts may be made here, if so."""
    if os.geteuid() != 0:
        return "making namespaces needs root"
    if missing := sorted({package for program, package in _PACKAGES.items() if not shutil.which(program)}):
        return f"install {', '.join(missing)}"
    routes = json.loads(subprocess.check_output(["ip", "-json", "route", "show", "table", "all"]))
    if any(route.get("dev") != "lo" for route in routes):
        return "there is a route out of here; run this under `unshare --net`"
    return None


class _Namespace:
    """A network namespace, which lasts as long as the process that holds it."""

    def __init__(self, pid: int) -> None:
        self.pid, self.enter = pid, ("nsenter", f"--target={pid}", "--net")
        # Its neighbour discovery would show in the counters.
        self.run("sh", "-c", "f=/proc/sys/net/ipv6/conf/default/disable_ipv6; [ ! -e $f ] || echo 1 >$f")
        self.ip("link set lo up")

    def run(self, *command: str) -> str:
        return subprocess.check_output([*self.enter, *command], text=True)

    def ip(self, arguments: str) -> None:
        self.run("ip", *arguments.split())

    def limit_rate(self, device: str, link: Link) -> None:
        """The queue holds a round trip's worth, which TCP needs to fill the link, or else 100 ms."""
        self.ip(f"link set dev {device} gso_max_size {_FRAME_BYTES} up")
        bucket = f"rate {link.megabits}mbit burst {2 * _FRAME_BYTES} latency {max(link.round_trip_ms, 100)}ms"
        self.run("tc", *f"qdisc add dev {device} root tbf {bucket}".split())


class Command:
    """One that runs on a host. Its output goes to files, which outlast a failure."""

    def __init__(self, host: "Host", words: list[str], log: Path) -> None:
        self._title = f"{host.name}: {' '.join(words)[:300]}"
        self.output, self.errors = log.with_suffix(".out"), log.with_suffix(".err")
        self.errors.write_text(f"{self._title}\n")
        with self.output.open("w") as output, self.errors.open("a") as errors:
            self._process = host.spawn(words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors)

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def wait(self, seconds: float = 600, may_fail: bool = False) -> str:
        """Returns its stdout."""
        try:
            code = self._process.wait(seconds)
        except subprocess.TimeoutExpired:
            raise self._explain(f"still runs after {seconds} s") from None
        if code and not may_fail:
            raise self._explain(f"exited with {code}")
        return self.output.read_text()

    def _explain(self, fault: str) -> CommandError:
        return CommandError(f"{self._title} {fault}; {self.errors} ends:\n{self.errors.read_text()[-2_000:]}")


class Host:
    """Has its own network, processes, home, temporary folder and /dev/shm. It sees the machine's files."""

    def __init__(self, name: str, folder: Path, network: _Namespace, nat: _Namespace | None) -> None:
        self.name, self.folder, self.network, self.nat = name, folder, network, nat
        # As other hosts see it.
        self.address = ""
        self._numbers = itertools.count()
        cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
        self.environment = os.environ | {
            "HOME": str(folder / "home"),
            "TMPDIR": "/run/tmp",
            "PYTHONPATH": os.pathsep.join(filter(None, (str(CHECKOUT), os.environ.get("PYTHONPATH")))),
            # Downloaded models and compiled kernels.
            "XDG_CACHE_HOME": cache,
            "HF_HUB_OFFLINE": "1",
        }
        for variable in [it for it in self.environment if it.lower().endswith("_proxy")]:
            del self.environment[variable]

    def spawn(self, words: list[str], **streams: Any) -> "subprocess.Popen[str]":
        enter = (*self.network.enter, "--pid", "--mount", "--uts", "--ipc", "env", f"--chdir={self.folder}")
        return subprocess.Popen([*enter, *words], env=self.environment, text=True, **streams)

    def start(self, *words: object) -> Command:
        return Command(self, list(map(str, words)), self.folder / "commands" / f"{next(self._numbers):03}")

    def run(self, *words: object, seconds: float = 600) -> str:
        return self.start(*words).wait(seconds)

    def list_open_ports(self) -> list[str]:
        """Each socket that listens beyond loopback, such as `tcp 0.0.0.0:7077`."""
        rows = map(str.split, self.network.run("ss", "--no-header", "-lntu").splitlines())
        return sorted({f"{row[0]} {row[4]}" for row in rows if not is_loopback(row[4])})

    def measure_memory(self, pid: int) -> int:
        """The resident bytes of a process, by the ID that it has on this host."""
        pages = Path(f"/proc/{self.network.pid}/root/proc/{pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def kill(self, pid: int) -> None:
        self.run("sh", "-c", f"kill -KILL {pid:d}")


def is_loopback(socket_name: str) -> bool:
    """Takes an address and port as `ss` prints them."""
    host = socket_name.rpartition(":")[0].partition("%")[0].strip("[]")
    return host != "*" and ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback


class Internet:
    """Each of its processes ends when its stdin closes, so nothing is left even if this one is killed."""

    def __init__(self, folder: Path, link: Link) -> None:
        if obstacle := find_obstacle():
            raise RuntimeError(obstacle)
        self.folder, self.link = folder, link
        self.hosts: list[Host] = []
        self.delay_lines: list[psutil.Process] = []
        self._exits, self._numbers = ExitStack(), itertools.count(10)
        self._switch = self._make_namespace()
        # The second is for the far side of a partition.
        for bridge in ("bridge0", "bridge1"):
            self._switch.ip(f"link add {bridge} up type bridge")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def _hold(self, *command: object) -> psutil.Process:
        """Returns once the command has printed a line."""
        pipe, words = subprocess.PIPE, list(map(str, command))
        process = self._exits.enter_context(subprocess.Popen(words, stdin=pipe, stdout=pipe))
        if not (process.stdout and process.stdout.readline()):
            raise CommandError(f"{' '.join(words)} failed")
        return psutil.Process(process.pid)

    def _make_namespace(self) -> _Namespace:
        return _Namespace(self._hold("unshare", "--net", "sh", "-c", "echo ready; exec cat").pid)

    def _boot(self, folder: Path) -> _Namespace:
        for part in ("home", "tmp", "etc", "commands"):
            (folder / part).mkdir(parents=True)
        (folder / "etc/hosts").write_text(f"127.0.0.1 localhost {folder.name}\n")
        (folder / "etc/nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        namespaces = ("--net", "--pid", "--mount", "--uts", "--ipc", "--fork", "--kill-child", "--mount-proc")
        holder = self._hold("unshare", *namespaces, "bash", Path(__file__).with_name("boot.sh"), folder)
        (init,) = holder.children()
        return _Namespace(init.pid)

    def _make_nat(self, inside: _Namespace) -> _Namespace:
        nat = self._make_namespace()
        nat.ip(f"link add lan0 up type veth peer name eth0 netns {inside.pid}")
        nat.ip("address add 10.0.0.1/24 dev lan0")
        nat.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
        nat.run("nft", _NAT_RULES)
        inside.ip("address add 10.0.0.2/24 dev eth0")
        inside.ip(f"link set eth0 gso_max_size {_FRAME_BYTES} up")
        inside.ip("route add default via 10.0.0.1")
        return nat

    def add_host(self, name: str, is_behind_nat: bool = False) -> Host:
        """The name is also that of its port on the switch, so it has at most 15 characters."""
        network = self._boot(self.folder / name)
        host = Host(name, self.folder / name, network, self._make_nat(network) if is_behind_nat else None)
        edge, script = host.nat or network, Path(__file__).with_name("delay_line.py")
        delay_line = (sys.executable, "-I", script, name, "wan0", self.link.round_trip_ms / 4)
        self.delay_lines.append(self._hold(*self._switch.enter, *delay_line))
        self._switch.ip(f"link set wan0 netns {edge.pid}")
        edge.limit_rate("wan0", self.link)
        self._switch.limit_rate(name, self.link)
        self.change_address(host)
        self.plug_in(host)
        self.hosts.append(host)
        return host

    def change_address(self, host: Host) -> None:
        """A host behind a NAT is not told, and the NAT forgets its connections."""
        edge, host.address = host.nat or host.network, f"{_SUBNET}{next(self._numbers)}"
        edge.ip("address flush dev wan0")
        edge.ip(f"address add {host.address}/24 dev wan0")

    def unplug(self, host: Host) -> None:
        """Packets to and from it vanish without an answer."""
        self._switch.ip(f"link set dev {host.name} nomaster")

    def plug_in(self, host: Host) -> None:
        self._switch.ip(f"link set dev {host.name} master bridge0")

    def partition(self, hosts: Iterable[Host]) -> None:
        """These reach only each other, until `heal`."""
        for host in hosts:
            self._switch.ip(f"link set dev {host.name} master bridge1")

    def heal(self) -> None:
        for host in self.hosts:
            self.plug_in(host)

    def count_received(self, host: Host) -> int:
        """The bytes that the switch has sent to a host.

        The queue's counter has the headers of every segment. The device's own has them once in each frame.
        """
        (queue,) = json.loads(self._switch.run("tc", "-json", "-s", "qdisc", "show", "dev", host.name))
        return int(queue["bytes"])
