"""A running network, as its operator and its clients see it."""

import atexit
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

from actors.cluster.errors import ClusterRefusedError
from actors.roles.catalogue import find_role
from actors.roles.client.role import Client
from actors.runtime.home import Home, lock_folder
from chain.ledger.rules.tasks.registration import MIN_SUPERVISORS
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.errors.shadowing import check_packages
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import DEFAULT_WALLET, name_agent, name_wallet
from pouw_ray.formatting.money import format_address
from pouw_ray.hosting import daemon
from pouw_ray.hosting.launching import bring_up, make_scratch_home
from pouw_ray.hosting.settings import choose_params, list_members
from pouw_ray.job import Job
from pouw_ray.ledger import Chain
from pouw_ray.research.arguments import resolve_roles
from pouw_ray.task import Task
from pouw_ray.task.order import Circumstances
from pouw_ray.task.progress_lines import ProgressLines
from pouw_ray.task.submission import Submission, prepare
from pouw_ray.wallet import Wallet

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment
    from actors.cluster.role_actor import ActorHealth


class NotRunning(InputError):  # noqa: N818
    """There is no network to connect to. Some commands catch this, and carry on without one."""


class Network:
    """A running network, to which you submit tasks.

    Get one from `start` or `connect`, best in a `with` block. A process is connected to one network at a
    time.
    """

    def __init__(
        self, deployment: "Deployment", address: str, cleanup: ExitStack, miners: int | None = None
    ) -> None:
        self._deployment, self._cleanup, self._miners = deployment, cleanup, miners
        self.address = address
        self.home = deployment.home.path
        self.chain = Chain(deployment)
        atexit.register(self.close)

    @classmethod
    @translated()
    def start(
        cls,
        miners: int = 3,
        *,
        home: str | PathLike[str] | None = None,
        address: str | None = None,
        detached: bool = False,
        supervisors: int = MIN_SUPERVISORS,
        verifiers: int | None = None,
        evaluators: int | None = None,
        replicas: int = 3,
        preset: str | None = None,
        params: Mapping[str, Any] | None = None,
        roles: Mapping[str, str | type] | None = None,
    ) -> Self:
        """Start a network on the Ray cluster at `address`, or on a Ray of its own.

        `home` keeps keys and chain for the next start; without it they are thrown away at the end. A
        `detached` network runs on until `stop`. `preset` and `params` fix a new home's constants. `roles`
        makes nodes cheat, as in `{"miner-2": "free-rider"}`.
        """
        check_packages(for_workers=True)
        if detached and home is None:
            raise InputError("a detached network needs a home")
        with ExitStack() as cleanup:
            place = Home(Path(home) if home is not None else make_scratch_home(cleanup))
            charter = place.read_charter()
            constants = choose_params(charter, preset, params, is_cluster=address is not None)
            counts = {"replica": replicas, "miner": miners, "supervisor": supervisors}
            counts |= {"verifier": constants.verifiers if verifiers is None else verifiers}
            counts |= {"evaluator": constants.evaluators if evaluators is None else evaluators}
            names = list_members(place, charter, counts)
            overrides = resolve_roles(names, roles)
            lock = cleanup.enter_context(lock_folder(place.path))
            started = bring_up(place, names, constants, overrides, address, detached, cleanup, home is None)
            if detached:
                lock.close()
            return cls(*started, cleanup.pop_all(), miners)

    @classmethod
    @translated()
    def connect(cls, address: str | None = None, *, home: str | PathLike[str] | None = None) -> Self:
        """Join the network on the Ray cluster at `address`, or the detached one of `home`."""
        link = daemon.read_link(Home(Path(home))) if home is not None and address is None else None
        if home is not None and address is None and link is None:
            raise NotRunning(f"no network is running on {home}; start one with `pouw network up`")

        from actors.cluster.connection import RayConnection
        from actors.cluster.deployment import Deployment

        with ExitStack() as cleanup:
            try:
                connection = (
                    RayConnection(link.address, token=link.token)
                    if link
                    else RayConnection(address or "auto")
                )
            except ClusterRefusedError:
                if link is None:
                    raise
                raise NotRunning(f"the Ray that {home} last ran on, at {link.address}, is gone") from None
            cleanup.callback(connection.close)
            deployment = Deployment.find()
            is_anothers = (
                link
                and deployment
                and home
                and deployment.home.path.resolve() != Home(Path(home)).path.resolve()
            )
            if deployment is None or is_anothers:
                raise NotRunning(
                    f"no network is running at {connection.address}; start one with `pouw network up`"
                )
            return cls(deployment, connection.address, cleanup.pop_all())

    def submit(
        self,
        dataset: Dataset,
        task: Task | None = None,
        *,
        miners: int | None = None,
        supervisors: int = MIN_SUPERVISORS,
        seed: int = 0,
        wallet: Wallet | None = None,
    ) -> Job:
        """Pay for a task. `seed` shuffles the rows, and draws the new weights of a pretrained model.

        Without `miners`, a layer list takes all that there are, and a pretrained model as many as suit it.
        """
        return self._post(self._prepare(dataset, task, miners, supervisors, seed), wallet)

    def _prepare(
        self,
        dataset: Dataset,
        task: Task | None,
        miners: int | None,
        supervisors: int,
        seed: int,
        on_progress: Callable[[str, int, int], object] | None = None,
    ) -> Submission:
        is_local = self.address.startswith("127.")
        where = Circumstances(
            self._miners or self._count("miner"), is_local, on_progress=on_progress or ProgressLines()
        )
        return prepare(self._deployment.genesis.params, dataset, task, miners, seed, supervisors, where)

    @translated()
    def _post(self, submission: Submission, wallet: Wallet | None = None) -> Job:
        for role, wanted in (("miner", submission.miners), ("supervisor", submission.order.supervisors)):
            if wanted > self._count(role):
                raise InputError(
                    f"the task asks for {wanted} {role}s, but the network has {self._count(role)}"
                )
        agent = name_agent(wallet.name if wallet else DEFAULT_WALLET)
        blobs = submission.defined.blobs
        for digest in self._deployment.call(agent, Client.list_missing_weights, tuple(blobs)):
            self._deployment.call(agent, Client.add_weight, blobs[digest])
        key = self._deployment.call(
            agent, Client.submit, submission.order, submission.fragments, submission.memo
        )
        return Job(self._deployment, agent, key)

    def _count(self, role: str) -> int:
        return sum(find_role(name) == role for name in self._deployment.read_nodes())

    @translated()
    def jobs(self) -> list[Job]:
        """Those of every wallet whose agent is running, oldest first for each."""
        deployment = self._deployment
        health = deployment.check_health(
            name for name in deployment.read_nodes() if find_role(name) == "client"
        )
        agents = [name for name, its in health.items() if its and its.is_running]
        return [
            Job(deployment, agent, key)
            for agent in agents
            for key in deployment.call(agent, Client.list_jobs)
        ]

    def job(self, id: str) -> Job:
        """By the start of its `id`, its `task_id`, or a task ID that it had before an upgrade."""
        text = id.strip().lower()
        found = [job for job in self.jobs() if any(known.startswith(text) for known in job._list_ids())]
        if len(found) != 1 or not text:
            locked = ", ".join(self._list_locked())
            hint = (
                f"add --wallet for a locked wallet's tasks ({locked})"
                if locked and not found
                else "see `pouw task list`"
            )
            raise InputError(f"{len(found) or 'no'} tasks have an ID that starts with {id!r}; {hint}")
        return found[0]

    def _list_locked(self) -> list[str]:
        """The encrypted wallets that have been used, but whose agents are not running now."""
        home = self._deployment.home
        used = [
            name
            for name in home.list_keyed()
            if find_role(name) == "client" and home.find_store(name).exists()
        ]
        health = self._deployment.check_health(used)
        return [name_wallet(name) for name, its in health.items() if not (its and its.is_running)]

    @translated()
    def wallet(self, name: str = DEFAULT_WALLET, passphrase: str | None = None) -> Wallet:
        """The default wallet holds the genesis coins. Others come from `Wallet.create`."""
        deployment, agent = self._deployment, name_agent(name)
        if agent not in deployment.read_nodes() and agent not in deployment.home.list_keyed():
            raise InputError(f"{self.home} has no wallet {name!r}; make one with `pouw wallet new`")
        deployment.start_client(agent, passphrase)
        return Wallet(deployment, name, deployment.read_nodes()[agent])

    @translated()
    def status(self) -> dict[str, Any]:
        """Where the chain stands, and the health of each node, as a dict that is ready for JSON."""
        nodes = self._deployment.read_nodes()
        health = self._deployment.check_health(nodes)
        described = [_describe_node(name, nodes[name], its) for name, its in health.items()]
        return {"address": self.address, "home": str(self.home), **self.chain.head(), "nodes": described}

    def close(self) -> None:
        """Stop the network if this object started it and it is not detached. Otherwise only disconnect."""
        atexit.unregister(self.close)
        self._cleanup.close()

    @translated()
    def stop(self) -> None:
        """Stop the network, whoever started it. Unfinished tasks go on at its next start."""
        home = self._deployment.home
        link = daemon.read_link(home)
        self._deployment.stop()
        self.close()
        if link:
            daemon.stop_daemon(link)
        daemon.remove_link(home)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


def _describe_node(name: str, node: bytes, health: "ActorHealth | None") -> dict[str, Any]:
    role, is_up = find_role(name), bool(health and health.is_running)
    described: dict[str, Any] = {"name": name, "role": role, "address": format_address(node), "is_up": is_up}
    if health is None:
        return described
    described |= {"machine": health.machine, "pid": health.pid, "faults": health.faults}
    described |= {
        "error": health.error or None,
        "gpus": list(health.gpus),
        "gpu_error": health.gpu_error or None,
    }
    if role == "replica":
        described |= {"group_size": health.group_size, "group_rounds": health.group_rounds}
    if role == "miner":
        described["backend"] = health.backend or None
    return described


def stop_network(home: Path, address: str | None) -> bool:
    """Also clears away a Ray of its own whose network is gone. Returns whether anything was running."""
    link = daemon.read_link(Home(home)) if address is None else None
    try:
        Network.connect(address, home=home).stop()
    except InputError as error:
        if not isinstance(error, NotRunning) and not (link and link.pid):
            raise
        if link is not None:
            daemon.stop_daemon(link)
            daemon.remove_link(Home(home))
        return link is not None and link.pid is not None
    return True
