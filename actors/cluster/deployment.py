"""Starting a network's actors, calling them, and stopping them. After the start nobody conducts them."""

import secrets
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.cluster import directory
from actors.cluster.errands import locate_nodes, wait_for
from actors.cluster.errors import ClusterError, UnsuitableClusterError
from actors.cluster.placement import GATEWAY, Machine, Placement, check_standing_members, place_roles
from actors.cluster.ray_internals import read_free_resources
from actors.cluster.role_actor import ActorHealth, RoleActor
from actors.core.context import RoleSetup
from actors.core.role import Role
from actors.roles.catalogue import ROLES, find_role
from actors.roles.founding import STANDING_SUPERVISORS, make_genesis, name_ceremony
from actors.roles.replica import queries
from actors.runtime import calls
from actors.runtime.home import Charter, Home, HomeError, NodeEntry, SiteSettings
from actors.runtime.runner import read_clock_ms
from actors.runtime.sockets.proxy import ProxySettings
from chain.codec import decode
from chain.crypto.dkg import Deal
from chain.ledger.types.genesis import Genesis
from chain.params import Params
from chain.storage import ReadableStore

P = ParamSpec("P")
T = TypeVar("T")

Overrides = Mapping[str, Callable[[RoleSetup], Role]]

_START_SECONDS = 60
_CALL_SECONDS = 120
_QUERY_SECONDS = 5
_POLL_SECONDS = 2
_MAX_PENDING_CALLS = 4_096

_RemoteRoleActor: Any = ray.remote(RoleActor)


def list_machines() -> list[Machine]:
    free = read_free_resources()
    alive = [(node["NodeID"], node["NodeManagerAddress"]) for node in ray.nodes() if node["Alive"]]
    return [
        Machine(key, address, *(free.get(key, {}).get(kind, 0.0) for kind in ("CPU", "GPU", "memory")))
        for key, address in sorted(alive, key=lambda pair: pair[1])
    ]


class Deployment:
    """An operator's handle on the network that runs on the connected Ray cluster."""

    def __init__(self, home: Home, genesis: Genesis) -> None:
        self.home, self.genesis = home, genesis
        self._actors: dict[str, Any] = {}
        self._last_replica = ""
        self._is_this_release = directory.runs_this_release()

    @staticmethod
    def find() -> "Deployment | None":
        network = directory.read_network()
        names = [name for name in directory.read_nodes() if find_role(name) == "replica"]
        if network is None or not any(map(directory.find_actor, names)):
            return None
        return Deployment(Home(Path(network[1])), network[0])

    def is_up(self) -> bool:
        return directory.read_network() is not None

    def read_nodes(self) -> dict[str, bytes]:
        return directory.read_nodes()

    def _find(self, name: str) -> Any:
        actor = self._actors.get(name) or directory.find_actor(name)
        if actor is None:
            raise ClusterError(f"{name} is not running; the network may have been stopped")
        self._actors[name] = actor
        return actor

    def call(
        self, name: str, method: Callable[Concatenate[Any, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Have a role run one of its methods."""
        result: T = self._ask(name, method, args, _CALL_SECONDS)
        return result

    def query(
        self, query: Callable[Concatenate[ReadableStore, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Ask whichever replica answers."""
        names = [name for name in self.read_nodes() if find_role(name) == "replica"]
        fault = ""
        for name in sorted(names, key=lambda name: name != self._last_replica):
            try:
                result: T = self._ask(name, query, args, _QUERY_SECONDS)
            except ClusterError as error:
                fault = f"; {error}"
            else:
                self._last_replica = name
                return result
        raise ClusterError(f"no chain replica answers{fault}")

    def _check_release(self) -> None:
        if not self._is_this_release:
            raise UnsuitableClusterError(
                "this network was started by another release of pouw-ray; stop it with `pouw network down`, "
                "and start it again with the newer of the two"
            )

    def ask_each(
        self,
        names: Iterable[str],
        method: Callable[Concatenate[Any, P], T],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> dict[str, T]:
        """Like `call`, for several nodes at once. Those that do not answer soon are left out."""
        answers = self._gather(
            names, lambda actor: actor.ask.remote(method.__name__, calls.pack_arguments(args)), _POLL_SECONDS
        )
        return {name: calls.read_answer(method, answered) for name, answered in answers.items()}

    def _gather(self, names: Iterable[str], call: Callable[[Any], Any], seconds: float) -> dict[str, Any]:
        self._check_release()
        asked, answers = {}, {}
        for name in names:
            with suppress(ClusterError, ray.exceptions.RayError):
                asked[call(self._find(name))] = name
        for reference in wait_for(asked, seconds):
            with suppress(ray.exceptions.RayError):
                answers[asked[reference]] = ray.get(reference)
        return answers

    def _ask(
        self, name: str, function: Callable[..., Any], arguments: Sequence[object], seconds: float
    ) -> Any:
        self._check_release()
        try:
            answered = ray.get(
                self._find(name).ask.remote(function.__name__, calls.pack_arguments(arguments)),
                timeout=seconds,
            )
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            raise ClusterError(
                f"{name} does not answer: {(str(cause).strip() or repr(cause)).splitlines()[0]}"
            ) from None
        return calls.read_answer(function, answered)

    def check_health(
        self, names: Iterable[str], seconds: float = _QUERY_SECONDS
    ) -> dict[str, ActorHealth | None]:
        """The health of each of these nodes, or None for one that does not answer in time."""
        health: dict[str, ActorHealth | None] = dict.fromkeys(names)
        answers = self._gather(health, lambda actor: actor.check_health.remote(), seconds)
        # A lost machine's replica would hold up the next query.
        replicas = [name for name in answers if find_role(name) == "replica"]
        if replicas and self._last_replica not in replicas:
            self._last_replica = replicas[0]
        return health | {name: decode(ActorHealth, answered) for name, answered in answers.items()}

    def start_client(self, name: str, passphrase: str | None) -> None:
        """A wallet's agent runs on the machine where the wallet's key is."""
        if directory.find_actor(name) is None:
            place = place_roles([name], list_machines(), {name: ray.util.get_node_ip_address()})[name]
            self._actors[name] = _spawn(name, self.home, place, None, is_detached=True)
        health = self.check_health([name], _START_SECONDS)[name]
        if health is None or health.error:
            raise ClusterError(health.error if health else f"{name} did not start")
        try:
            problem = "" if health.is_running else ray.get(self._find(name).unlock.remote(passphrase or ""))
        except ray.exceptions.RayError as error:
            raise ClusterError(f"{name} failed as it was unlocked: {type(error).__name__}") from None
        if problem:
            raise HomeError(problem)

    def stop(self) -> None:
        _stop(self.read_nodes())


def _stop(names: Iterable[str]) -> None:
    for actor in filter(None, map(directory.find_actor, list(names))):
        ray.kill(actor)
    directory.clear()


def _is_under_uv_hook() -> bool:
    """It is on only if the user's program called `ray.init`. This machine's nodes can do without it."""
    return " run " in ray.get_runtime_context().runtime_env.get("py_executable", "")


def _spawn(name: str, home: Home, place: Placement, make_role: object, is_detached: bool) -> Any:
    machine = place.machine
    options: dict[str, object] = {}
    if find_role(name) == "replica":
        options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(machine.id, soft=True)
    else:
        # By address, so that the role returns to its key and store when that machine rejoins.
        options["resources"] = {f"node:{machine.address}": 0.001}
    if machine.address == ray.util.get_node_ip_address() and _is_under_uv_hook():
        options["runtime_env"] = {"py_executable": shlex.quote(sys.executable)}
    return _RemoteRoleActor.options(
        name=name,
        namespace=directory.NAMESPACE,
        lifetime="detached" if is_detached else None,
        num_cpus=place.cpus,
        num_gpus=place.gpus,
        memory=place.memory_bytes,
        max_restarts=-1,
        max_pending_calls=_MAX_PENDING_CALLS,
        enable_task_events=False,
        **options,
    ).remote(name, str(home.path), make_role)


def launch(
    home: Home, names: Sequence[str], params: Params, overrides: Overrides, is_detached: bool
) -> Deployment:
    """Start these nodes. A home without a genesis block gets one with these parameters."""
    _stop(directory.read_nodes())
    charter, settings = home.read_charter(), home.read_site() or SiteSettings()
    here = ray.util.get_node_ip_address()
    homes = locate_nodes(home, charter, here)
    homes |= {name: here for name in names if find_role(name) in ("client", "gateway")}
    places = place_roles(names, list_machines(), homes)
    check_standing_members(places, homes)
    try:
        actors = {
            name: _spawn(name, home, place, overrides.get(name), is_detached)
            for name, place in places.items()
        }
        entries = _identify(actors, charter, here)
        genesis = charter.genesis if charter else _found(actors, entries, params)
        others = [entry for entry in charter.nodes if entry.name not in actors] if charter else []
        home.write_charter(Charter(genesis, (*entries, *others)))
        directory.publish_network(genesis, str(home.path), _describe_site(settings, entries))
        for problem in ray.get([actor.start.remote() for actor in actors.values()], timeout=_START_SECONDS):
            if problem:
                raise UnsuitableClusterError(problem)
    except BaseException as error:
        with suppress(Exception):
            _stop(places)
        if isinstance(error, ray.exceptions.RayError):
            raise ClusterError(f"a node failed as the network started: {type(error).__name__}") from None
        raise
    deployment = Deployment(home, genesis)
    deployment._actors = actors
    # A replica is slow to answer while it loads torch, and a query would give it up too soon.
    replicas = [name for name in actors if find_role(name) == "replica"]
    deployment._gather(
        replicas, lambda actor: actor.ask.remote(queries.query_head.__name__, []), _START_SECONDS
    )
    return deployment


def _describe_site(settings: SiteSettings, entries: Sequence[NodeEntry]) -> directory.Site:
    gateway = next((entry.node for entry in entries if entry.name == GATEWAY), None)
    return directory.Site(settings, gateway, ProxySettings.read() if gateway else ProxySettings())


def _identify(actors: Mapping[str, Any], charter: Charter | None, here: str) -> list[NodeEntry]:
    """Learn each new actor's public key, and refuse one whose folder belongs to another network."""
    known = {entry.name: entry.node for entry in charter.nodes} if charter else {}
    asked, entries = {name: actor.check_health.remote() for name, actor in actors.items()}, []
    for name, reference in asked.items():
        try:
            health = decode(ActorHealth, ray.get(reference, timeout=_START_SECONDS + 2 * len(actors)))
        except ray.exceptions.RayError as error:
            reason = str(error).strip().splitlines()[-1]
            raise ClusterError(
                f"{name} did not start (is pouw-ray installed on every machine?): {reason}"
            ) from None
        if health.error:
            raise HomeError(
                f"{health.error} (on {health.machine})" if health.machine != here else health.error
            )
        if charter is None and health.has_past:
            raise HomeError(
                f"on {health.machine} this home still holds {name} of an earlier network; "
                "remove the home on every machine, or use another"
            )
        if known.get(name, health.node) != health.node and find_role(name) != "replica":
            raise HomeError(f"the key of {name} on {health.machine} is not the one that this network knows")
        entries.append(NodeEntry(name, health.node, health.machine))
    return entries


def _found(actors: Mapping[str, Any], entries: Sequence[NodeEntry], params: Params) -> Genesis:
    """Found a network: gather the standing supervisors' DKG deals, and make the genesis block."""
    nodes = {role: [entry.node for entry in entries if find_role(entry.name) == role] for role in ROLES}
    salt, founders = secrets.token_bytes(32), sorted(nodes["supervisor"][:STANDING_SUPERVISORS])
    dealt = {
        it.node: actors[it.name].deal.remote(name_ceremony(salt), founders)
        for it in entries
        if it.node in founders
    }
    deals = {
        node: decode(Deal, ray.get(reference, timeout=_START_SECONDS)) for node, reference in dealt.items()
    }
    return make_genesis(params, read_clock_ms(), salt, nodes, deals)
