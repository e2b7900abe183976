"""A Ray cluster of network namespaces, on a bridge with no route out. All share the files, as over NFS."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.cluster.machines import CLONE, SUBNET

_NAMESPACES = ["--net", "--pid", "--mount", "--fork", "--kill-child", "--mount-proc"]
# Ray learns a machine's address by connecting a socket to a public resolver, unless clusters are turned off.
# So they are off for every process, and this one, which needs them on, is told the address.
_RAY_START = """
import sys
from ray._private import ray_constants, services
from ray.scripts.scripts import main
address = sys.argv.pop(1)
ray_constants.ENABLE_RAY_CLUSTER, services.node_ip_address_from_perspective = True, lambda *_: address
main()
"""


def can_make_hosts():
    has_tools = os.geteuid() == 0 and all(map(shutil.which, ("ip", "nsenter", "unshare")))
    return has_tools and subprocess.run(["unshare", *_NAMESPACES, "true"], check=False).returncode == 0


class Hosts:
    """Host 0 is the head, and holds the bridge."""

    def __init__(self, count):
        # Ray's sockets need a short path.
        self.folder = Path(tempfile.mkdtemp(prefix="hosts-", dir="/tmp"))
        self.addresses = [f"{SUBNET}{10 + host}" for host in range(count)]
        self.head = f"{self.addresses[0]}:6379"
        # Without this file, a Ray head asks cloud metadata services which cloud it is on.
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        self._environment = {
            **{name: os.environ[name] for name in ("PATH", "NUMBA_CACHE_DIR") if name in os.environ},
            **dict.fromkeys(["HOME", "RAY_TMPDIR"], str(self.folder)),
            "PYTHONPATH": str(CLONE),
            "OMP_NUM_THREADS": "1",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": "for the tests",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "",
            "RAY_enable_worker_prestart": "0",
            # Ray never gives a silent machine up, so whatever would wait for that waits for ever.
            "RAY_health_check_failure_threshold": "1000000",
        }
        self._inits = [self._boot() for _ in range(count)]
        self._pids = [psutil.Process(init.pid).children()[0].pid for init in self._inits]
        self._wire()

    @staticmethod
    def _boot():
        """Everything in it ends when its stdin closes, so also if pytest is killed."""
        command = ["unshare", *_NAMESPACES, "bash", "-c", "ip link set lo up; echo; cat; exit"]
        init = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert init.stdout.readline()
        return init

    def _ip(self, host, arguments):
        subprocess.run(
            ["nsenter", f"--target={self._pids[host]}", "--net", "ip", *arguments.split()], check=True
        )

    def _wire(self):
        self._ip(0, "link add eth0 up type bridge")
        for host in range(1, len(self._pids)):
            self._ip(
                0, f"link add port{host} up master eth0 type veth peer name eth0 netns {self._pids[host]}"
            )
            self._ip(host, "link set eth0 up")
        for host, address in enumerate(self.addresses):
            self._ip(host, f"address add {address}/24 dev eth0")

    def start(self, host, *arguments, **streams):
        """Run Python on a host."""
        enter = [
            "nsenter",
            f"--target={self._pids[host]}",
            "--net",
            "--pid",
            "--mount",
            f"--wd={self.folder}",
        ]
        command = [*enter, sys.executable, *map(str, arguments)]
        return subprocess.Popen(command, env=self._environment, text=True, **streams)

    def start_ray(self, host, *options):
        role = [f"--address={self.head}"] if host else ["--head", "--port=6379", "--include-dashboard=false"]
        own = [f"--node-ip-address={self.addresses[host]}", "--object-store-memory=100000000"]
        ray = self.start(
            host,
            "-c",
            _RAY_START,
            self.addresses[host],
            "start",
            *role,
            *own,
            *options,
            stdout=subprocess.DEVNULL,
        )
        assert ray.wait() == 0

    def unplug(self, host):
        """Its processes run on, and packets to them vanish without an answer."""
        self._ip(0, f"link set port{host} nomaster")

    def close(self):
        for init in self._inits:
            init.communicate(timeout=60)
        shutil.rmtree(self.folder, ignore_errors=True)
