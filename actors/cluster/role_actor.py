"""The Ray actor around a role. It owns the role's key and store, and Ray starts it again if it dies."""

import logging
import os
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import IO

import ray
from ray.exceptions import RayError

from actors.cluster import directory
from actors.cluster.gossip import Invitation, ReplicaGroup
from actors.cluster.metrics import Metrics
from actors.cluster.transport import RayTransport
from actors.core.context import RoleSetup
from actors.core.links import wrap_outbound
from actors.core.role import Role
from actors.roles.catalogue import ROLES, find_role, is_durable
from actors.roles.founding import cut_standing_data
from actors.roles.miner.role import Miner
from actors.roles.replica import queries
from actors.runtime import calls
from actors.runtime.gpu import GpuShare
from actors.runtime.home import Home, HomeError, lock_folder, unlock
from actors.runtime.ipc import IpcListener
from actors.runtime.runner import RoleRunner
from actors.runtime.sockets.errors import ListenError
from actors.runtime.sockets.proxy import ProxySettings
from actors.runtime.store import LmdbStore, StoreError
from actors.runtime.transport import Transport
from actors.runtime.tuning import confine_process, tune_process
from chain.codec import Record, encode
from chain.crypto.dkg import make_deal
from chain.crypto.keys import Keys
from chain.errors import UpgradeNeededError
from chain.ledger.state.tables import read_rules_version
from chain.ledger.versions import RULEBOOK

_LOG_BYTES = 4 << 20
_LOCK_SECONDS = 5


class ActorHealth(Record, frozen=True):
    """An actor's report on itself, from which `pouw network status` is made."""

    node: bytes
    machine: str
    pid: int
    is_running: bool
    # Why the role cannot run or cannot write, if so.
    error: str
    # How often the role has had to be rebuilt from its store.
    faults: int
    # For a replica: the members of its collective group, and the rounds that it has taken part in.
    group_size: int
    group_rounds: int
    # Whether its store held more than a format version when this process opened it.
    has_past: bool
    # The GPUs that Ray gave it, and why it does not use them, if so.
    gpus: tuple[str, ...]
    gpu_error: str
    # For a miner: the back end with which it trains, or last trained.
    backend: str


class RoleActor:
    """One node as a Ray actor. Its methods only pass packets and calls to the thread that runs the role."""

    def __init__(self, name: str, home: str, make_role: Callable[[RoleSetup], Role] | None) -> None:
        self._name, self._home = name, Home(Path(home))
        self._make_role: Callable[..., Role] = make_role or ROLES[find_role(name)]
        self._keys: Keys | None = None
        self._runner: RoleRunner | None = None
        self._group: ReplicaGroup | None = None
        self._node, self._error, self._has_past = b"", "", False
        # Packets are sent and forgotten. Ray would log an error for each one that a dead peer misses.
        os.environ["RAY_IGNORE_UNHANDLED_ERRORS"] = "1"
        self._gpu, self._backend = GpuShare(tuple(map(str, ray.get_gpu_ids()))), ""
        tune_process()
        self._lock: IO[bytes] | None = None
        self._is_open = False
        # The process that this one replaces may take a moment to end.
        self._try_to_open(_LOCK_SECONDS)

    def _try_to_open(self, lock_seconds: float = 0) -> None:
        self._tried_at = time.monotonic()
        try:
            if not self._is_open:
                self._open(lock_seconds)
        except (HomeError, StoreError, OSError, UpgradeNeededError) as error:
            self._error = str(error)
        else:
            self._error, self._is_open = "", True
            self.start()

    def _retry(self) -> None:
        """A full disk, a held lock or a taken port may have passed."""
        if self._error and time.monotonic() > self._tried_at + _LOCK_SECONDS:
            self._try_to_open()

    def _open(self, lock_seconds: float) -> None:
        name, folder = self._name, self._home.find_folder(self._name)
        if self._lock is None:
            self._lock = lock_folder(folder, lock_seconds)
            _log_to(folder / "log")
        self._key_file = self._home.read_key_file(name) or self._home.create_key(name)
        self._node = self._key_file.node
        self._store = LmdbStore(self._home.find_store(name), is_durable=is_durable(name))
        if find_role(name) == "replica":
            self._check_rules()
        self._has_past = len(list(islice(self._store.scan(b""), 2))) > 1
        if self._key_file.salt is None:
            self._keys = unlock(self._key_file, None)
        directory.register(name, self._node)

    def _check_rules(self) -> None:
        """Refuse at once a chain that a newer release has upgraded, so that starting the network says why."""
        try:
            RULEBOOK.find(read_rules_version(self._store))
        except UpgradeNeededError:
            self._store.close()
            raise

    def unlock(self, passphrase: str) -> str:
        """Decrypt a wallet's key and start its agent. Returns what went wrong, or an empty string."""
        try:
            self._keys = unlock(self._key_file, passphrase)
        except HomeError as error:
            return str(error)
        self.start()
        return ""

    def deal(self, ceremony: bytes, members: list[bytes]) -> bytes:
        """This supervisor's part in the DKG that comes before the genesis block."""
        if self._keys is None or self._runner is not None:
            raise RayError("only a supervisor of a network that is being founded deals")
        return encode(make_deal(self._keys, ceremony, members))

    def start(self) -> str:
        """Start the role, if its key is unlocked and the network has a genesis block.

        Returns what went wrong, or an empty string.
        """
        network = directory.read_network()
        if self._runner is not None or self._keys is None or network is None:
            return ""
        site = directory.read_site()
        if site.settings.cores:
            confine_process(site.settings.cores, network[1])
        setup = RoleSetup(
            self._keys,
            network[0],
            self._store,
            (),
            cut_standing_data()[1],
            limits=site.settings.limits,
            weights=self._home.open_weights(),
            gateway=site.gateway,
            checkpoint=site.settings.checkpoint,
        )
        transport = RayTransport(ray.get_runtime_context().get_node_id(), self._node, site.gateway)
        try:
            is_gateway = self._node == site.gateway
            runner = (
                self._open_gateway(setup, transport, site)
                if is_gateway
                else self._open_role(setup, transport)
            )
        except ListenError as error:
            self._error = str(error)
            return self._error
        self._runner = runner
        runner.start()
        return ""

    def _open_role(self, setup: RoleSetup, transport: RayTransport) -> RoleRunner:
        runner = self._make_runner(self._make_role, setup, transport, transport)
        # A site's only replica has nobody to form a group with.
        if find_role(self._name) == "replica" and len(transport.list_replicas()) > 1:
            self._group = ReplicaGroup(self._node, runner.deliver)
            transport.gossip = self._group.publish
        return runner

    def _open_gateway(self, setup: RoleSetup, transport: RayTransport, site: directory.Site) -> RoleRunner:
        from actors.runtime.sockets.transport import SocketTransport

        proxies = site.proxies if site.proxies.url else ProxySettings.read()
        sockets = SocketTransport(transport, setup.keys, site.settings.listen, proxies)
        make_role = partial(self._make_role, config=site.settings.gateway)
        runner = self._make_runner(make_role, setup, sockets, transport)
        sockets.start(runner.order)
        return runner

    def _make_runner(
        self,
        make_role: Callable[[RoleSetup], Role],
        setup: RoleSetup,
        transport: Transport,
        measured: RayTransport,
    ) -> RoleRunner:
        listener = IpcListener(ray.get_runtime_context().get_node_id(), self._node)
        on_step = partial(self._note_step, Metrics(self._name, measured))
        return RoleRunner(make_role, setup, self._store, transport, listener, self._gpu, on_step)

    def _note_step(self, metrics: Metrics, role: Role, packets: int) -> None:
        metrics.record(role, packets)
        if isinstance(role, Miner):
            self._backend = role.backend

    def check_health(self) -> bytes:
        self._retry()
        runner, group = self._runner, self._group
        health = ActorHealth(
            node=self._node,
            machine=ray.util.get_node_ip_address(),
            pid=os.getpid(),
            is_running=runner is not None and not runner.has_stopped,
            error=self._error or (runner.error if runner else ""),
            faults=runner.faults if runner else 0,
            group_size=group.size if group else 0,
            group_rounds=group.rounds if group else 0,
            has_past=self._has_past,
            gpus=self._gpu.ids,
            gpu_error=self._gpu.error,
            backend=self._backend,
        )
        return encode(health)

    def deliver(self, *packets: bytes) -> None:
        if self._runner is not None:
            self._runner.deliver(*packets)
        self._retry()

    def send_out(self, to: list[bytes], packet: bytes) -> None:
        """For a gateway: a packet from the object store, for nodes of other sites."""
        self.deliver(wrap_outbound(to, packet))

    def ask(self, name: str, arguments: list[bytes]) -> tuple[str, bytes]:
        """Run one of `actors.roles.replica.queries` on the store, or else a method of the role."""
        if self._runner is None:
            raise RayError(self._error or f"{self._name} is not running")

        def act(role: Role) -> tuple[str, bytes]:
            if name.startswith("query_"):
                return calls.answer(getattr(queries, name), role.context.store, arguments)
            return calls.answer(getattr(type(role), name), role, arguments)

        answered: tuple[str, bytes] = self._runner.order(act).result()
        return answered

    # The replica group's own calls

    def answer_roll_call(self) -> str | None:
        return self._group.answer_roll_call() if self._group else None

    def invite(self, invitation: Invitation) -> None:
        if self._group:
            self._group.invite(invitation)

    def ring(self, generation: str, round_number: int) -> None:
        if self._group:
            self._group.ring(generation, round_number)


def _log_to(path: Path) -> None:
    handler = RotatingFileHandler(path, maxBytes=_LOG_BYTES, backupCount=1)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    for package in ("actors", "chain"):
        logging.getLogger(package).addHandler(handler)
        logging.getLogger(package).setLevel(os.environ.get("POUW_LOG_LEVEL", "INFO"))
