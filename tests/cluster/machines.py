"""Machines made of namespaces, on a switch that leads nowhere else.

Each has its own network, processes, host name, sshd, home, /tmp and /dev/shm. None sees the clone or
another's files. They share the system's programs and, read-only, the installed dependencies.
"""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import psutil

from tests.pouw_ray.processes import wait_until

CLONE = Path(__file__).parents[2]
SUBNET = "192.0.2."
DEPENDENCIES = "/run/dependencies"
HOME = "/run/machine/home"

_PACKAGES = {
    "ip": "iproute2",
    "nsenter": "util-linux",
    "rsync": "rsync",
    "ssh": "openssh-client",
    "sshd": "openssh-server",
    "unshare": "util-linux",
}
_SSHD_CONFIG = """\
HostKey /run/machine/host_key
PidFile none
PermitRootLogin prohibit-password
PasswordAuthentication no
StrictModes no
SetEnv PYTHONPATH=/run/machine/python
"""
_SSH = (
    "ssh -F none -oBatchMode=yes -oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null -oLogLevel=ERROR"
)


def find_obstacle():
    """Why no machines can be made here, if so."""
    if os.geteuid() != 0:
        return "making namespaces needs root"
    if missing := sorted({package for program, package in _PACKAGES.items() if not shutil.which(program)}):
        return f"needs {', '.join(missing)}"
    if subprocess.run(["unshare", "--net", "--pid", "--mount", "--fork", "true"], check=False).returncode:
        return "this system does not allow new namespaces"
    return None


def _make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)


def _start(*command):
    """Returns once it has printed a line. It ends when its stdin closes, so also if pytest is killed."""
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert process.stdout.readline(), f"{command} failed"
    return process


class Switch:
    """A bridge in a network namespace with no other link and no route out."""

    def __init__(self, folder):
        self.folder, self.key = folder, folder / "key"
        self.machines = []
        _make_key(self.key)
        self._process = _start("unshare", "--net", "sh", "-c", "echo ready; exec cat")
        self.enter = ["nsenter", f"--target={self._process.pid}", "--net"]
        self.ip("link add bridge0 up type bridge")
        self.ip(f"address add {SUBNET}1/24 dev bridge0")

    def ip(self, arguments):
        subprocess.run([*self.enter, "ip", *arguments.split()], check=True)

    def add_machine(self, name, number):
        machine = Machine(self, name, f"{SUBNET}{number}")
        self.machines.append(machine)
        machine.boot()
        return machine

    def close(self):
        for process in (*(machine.process for machine in self.machines), self._process):
            process.communicate(timeout=60)


class Machine:
    def __init__(self, switch, name, address):
        self._switch, self.name, self.address = switch, name, address
        self.folder = switch.folder / name
        self.home = self.folder / "home"
        self._lay_out_disk()
        namespaces = ["--net", "--pid", "--mount", "--uts", "--ipc", "--fork", "--kill-child", "--mount-proc"]
        boot = [Path(__file__).with_name("boot.sh"), self.folder, address, sysconfig.get_path("purelib")]
        self.process = _start("unshare", *namespaces, "bash", *boot, CLONE, switch.folder)

    def _lay_out_disk(self):
        for part in ("home/.ssh", "tmp", "etc", "python"):
            (self.folder / part).mkdir(parents=True)
        accounts = Path("/etc/passwd").read_text()
        files = {
            "etc/passwd": re.sub(r"(?m)^root:.*", f"root:*:0:0::{HOME}:/bin/bash", accounts),
            "etc/hosts": f"127.0.0.1 localhost\n{self.address} {self.name}\n",
            "etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
            "etc/resolv.conf": "",
            "home/.bashrc": "",
            "home/.ssh/authorized_keys": self._switch.key.with_suffix(".pub").read_text(),
            "hosts.log": "",
            "python/sitecustomize.py": Path(__file__).with_name("sitecustomize.py").read_text(),
            "sshd_config": _SSHD_CONFIG,
        }
        for name, text in files.items():
            (self.folder / name).write_text(text)
        _make_key(self.folder / "host_key")

    def boot(self):
        (init,) = psutil.Process(self.process.pid).children()
        self._switch.ip(f"link add {self.name} up master bridge0 type veth peer name eth0 netns {init.pid}")
        print(file=self.process.stdin, flush=True)
        log = self.folder / "sshd.log"
        wait_until(lambda: log.exists() and "Server listening on 0.0.0.0" in log.read_text(), 60)

    def unplug(self):
        """Its processes run on, and packets to them vanish without an answer."""
        self._switch.ip(f"link set {self.name} nomaster")

    def plug_in(self):
        self._switch.ip(f"link set {self.name} master bridge0")

    def start(self, command, **streams):
        """Over ssh, which brings none of this process's environment along."""
        login = [*self._switch.enter, *_SSH.split(), "-i", self._switch.key, f"root@{self.address}"]
        return subprocess.Popen([*login, command], stdin=subprocess.DEVNULL, text=True, **streams)

    def run(self, command, expect=0, seconds=300):
        """Returns stdout and stderr."""
        with self.start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                output, errors = process.communicate(timeout=seconds)
            finally:
                process.kill()
        assert process.returncode == expect, f"{self.name}: {command}\n{output}\n{errors}"
        return output, errors

    def list_contacts(self):
        """Each host that Python code here has tried to reach."""
        return set((self.folder / "hosts.log").read_text().split())
