"""A running network, as its operator and its clients see it."""

import atexit
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from decimal import Decimal
from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, ClassVar, Self

from actors.roles.catalogue import NodeCounts, find_role
from actors.roles.client.role import Client
from actors.runtime.home import Home
from chain.ledger.rules.tasks.registration import MIN_SUPERVISORS
from chain.task.spec.selection import TICKET_ROLES
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.errors.shadowing import check_packages
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import DEFAULT_WALLET, name_agent, name_wallet
from pouw_ray.formatting.health import describe_nodes
from pouw_ray.formatting.sites import describe_site
from pouw_ray.hosting import DEFAULT_HOME, daemon, inviting, joining, leaving, members, starting
from pouw_ray.hosting.finding import NotRunning, find_network
from pouw_ray.hosting.invites import parse_invite
from pouw_ray.hosting.launching import bring_up, make_scratch_home
from pouw_ray.hosting.settings import Counts
from pouw_ray.hosting.site_options import SiteOptions
from pouw_ray.hosting.waiting import OnProgress
from pouw_ray.job import Job
from pouw_ray.ledger import Chain
from pouw_ray.task import Task
from pouw_ray.task.order import Circumstances
from pouw_ray.task.progress_lines import ProgressLines
from pouw_ray.task.submission import Submission, prepare
from pouw_ray.wallet import Wallet

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment


class Network:
    """A running network, to which you submit tasks.

    Get one from `start`, `join` or `connect`, best in a `with` block. A process is connected to one network
    at a time.
    """

    _connected: ClassVar[set["Network"]] = set()

    def __init__(
        self, deployment: "Deployment", address: str, cleanup: ExitStack, miners: int | None = None
    ) -> None:
        self._deployment, self._cleanup, self._miners = deployment, cleanup, miners
        self.address = address
        self.home = deployment.home.path
        self.chain = Chain(deployment)
        atexit.register(self.close)
        self._connected.add(self)

    @classmethod
    @translated()
    def start(
        cls,
        miners: int | None = None,
        *,
        home: str | PathLike[str] | None = None,
        address: str | None = None,
        detached: bool = False,
        supervisors: int | None = None,
        verifiers: int | None = None,
        evaluators: int | None = None,
        replicas: int | None = None,
        preset: str | None = None,
        params: Mapping[str, Any] | None = None,
        roles: Mapping[str, str | type] | None = None,
        listen: str | None = None,
        advertise: str | None = None,
        cores: int | None = None,
        max_hours: float | None = None,
        max_weights: int | None = None,
        min_price: float | str | None = None,
        min_fee: float | str | None = None,
        on_progress: OnProgress | None = None,
    ) -> Self:
        """Start a network on the Ray cluster at `address`, or on a Ray of its own.

        `home` keeps keys and chain for the next start; without it they are thrown away at the end. A
        `detached` network runs on until `stop`. `preset` and `params` fix a new home's constants. `roles`
        makes nodes cheat, as in `{"miner-2": "free-rider"}`.

        A network has 3 nodes of each role by default. With `listen`, as HOST:PORT, it is a *site* that others
        may join, dialling `advertise`. A site's later starts keep its nodes, and each setting that is left
        out. Its nodes use `cores` cores of a machine. They take tasks of up to `max_hours` of one core and
        `max_weights`, which pay at least `min_price` coins for such an hour and `min_fee` for each miner.
        """
        check_packages(for_workers=True)
        if detached and home is None:
            raise InputError("a detached network needs a home")
        counts = _name_counts(replicas, miners, supervisors, verifiers, evaluators)
        options = SiteOptions(listen, advertise, cores, max_hours, max_weights, min_price, min_fee)
        with ExitStack() as cleanup:
            place = Home(Path(home) if home is not None else make_scratch_home(cleanup))
            plan = starting.plan_start(place, counts, options, preset, params, roles, address is not None)

            def prepare_workers(deployment: "Deployment") -> None:
                starting.put_to_work(deployment, plan, counts)
                starting.fund_newcomers(deployment, plan, on_progress or ProgressLines())

            started = bring_up(plan, address, detached, cleanup, prepare_workers, home is None)
            return cls(*started, cleanup.pop_all(), miners or NodeCounts.miner)

    @classmethod
    @translated()
    def _resume(cls, home: Path, address: str | None) -> Self:
        """Start a site as it was, for the length of one command. If it has left, it buys no tickets."""
        check_packages(for_workers=True)
        plan = starting.plan_start(Home(home), {}, SiteOptions(), None, None, None, address is not None)
        with ExitStack() as cleanup:
            return cls(*bring_up(plan, address, False, cleanup, joining.catch_up), cleanup.pop_all())

    @classmethod
    @translated()
    def join(
        cls,
        invite: str,
        miners: int | None = None,
        *,
        home: str | PathLike[str] | None = None,
        address: str | None = None,
        detached: bool = False,
        supervisors: int | None = None,
        verifiers: int | None = None,
        evaluators: int | None = None,
        replicas: int | None = None,
        listen: str | None = None,
        advertise: str | None = None,
        cores: int | None = None,
        max_hours: float | None = None,
        max_weights: int | None = None,
        min_price: float | str | None = None,
        min_fee: float | str | None = None,
        on_progress: OnProgress | None = None,
    ) -> Self:
        """Become a site of the invite's network, by default with one miner. Keywords are as for `start`.

        It returns once the site is in sync, its coins are spendable and its tickets live. Those coins must
        not be thrown away, so `home` is by default the command line's: $POUW_HOME, or ~/.pouw-ray.
        """
        check_packages(for_workers=True)
        # A notebook's cell that is run again would otherwise stop the Ray under its own feet.
        if other := next(iter(cls._connected), None):
            raise InputError(f"this process is connected to the network of {other.home}; close that first")
        parsed, on_progress = parse_invite(invite), on_progress or ProgressLines()
        place = Home(Path(home if home is not None else os.environ.get("POUW_HOME") or DEFAULT_HOME))
        counts = _name_counts(replicas, miners, supervisors, verifiers, evaluators)
        options = SiteOptions(listen, advertise, cores, max_hours, max_weights, min_price, min_fee)
        plan = starting.plan_join(place, parsed, counts, options, on_progress)
        on_progress("starting the site", 0, 0)
        was_running = daemon.read_link(place) is not None and stop_network(place.path, None)
        with ExitStack() as cleanup:
            started = bring_up(
                plan, address, detached, cleanup, lambda it: starting.put_to_work(it, plan, counts)
            )
            network = cls(*started, cleanup.pop_all())
        try:
            joining.settle_in(network._deployment, parsed, on_progress)
        except BaseException:
            # Workers that may hold tickets by now would lose stake if they went away.
            if detached and not was_running and not joining.has_redeemed(place):
                network.stop()
            network.close()
            raise
        return network

    @classmethod
    @translated()
    def connect(cls, address: str | None = None, *, home: str | PathLike[str] | None = None) -> Self:
        """Connect to the network on the Ray cluster at `address`, or the detached one of `home`."""
        return cls(*find_network(address, home))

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

        Without `miners`, a layer list takes all that there are, and a pretrained model as many as suit it. On
        a site, either takes 3 at the most.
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
        if members.is_site(self._deployment):
            available, is_local = members.choose_site_miners(self._deployment), False
        else:
            available, is_local = self._miners or self._count("miner"), self.address.startswith("127.")
        where = Circumstances(available, is_local, on_progress=on_progress or ProgressLines())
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
        return members.count_available(self._deployment, role)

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
        described = describe_nodes(self._deployment)
        place = {"address": self.address, "home": str(self.home)}
        return {**place, **self.chain.head(), "nodes": described, "site": describe_site(self._deployment)}

    @translated()
    def invite(self, coins: float | str | Decimal = 0) -> str:
        """A line with which others can `join`. Whoever uses it first gets `coins` of the default wallet."""
        return inviting.make_invite(self._deployment, coins)

    @translated()
    def invites(self) -> list[dict[str, Any]]:
        """The `id` and `coins` of each of this home's invites whose coins nobody has taken yet."""
        return inviting.list_unused(self._deployment)

    @translated()
    def revoke_invite(self, invite: str, *, on_progress: OnProgress | None = None) -> float:
        """Take back the coins of an unused invite, given as its line or its `id`. Returns how many."""
        keys = inviting.find_keys(self._deployment.home, invite)
        return inviting.take_back(self._deployment, keys, on_progress or ProgressLines())

    @translated()
    def leave(self, *, on_progress: OnProgress | None = None) -> list[str]:
        """Finish this site's tasks, return its tickets, wait until the chain can do without it, and stop.

        Returns the IDs of any tasks whose results could not be delivered, because the other side is away.
        """
        unfetched = leaving.withdraw(self._deployment, on_progress or ProgressLines())
        self.stop()
        return unfetched

    def close(self) -> None:
        """Stop the network if this object started it and it is not detached. Otherwise only disconnect."""
        atexit.unregister(self.close)
        self._connected.discard(self)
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


def _name_counts(*counts: int | None) -> Counts:
    return dict(zip(("replica", *TICKET_ROLES), counts, strict=True))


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
