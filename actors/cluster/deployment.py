"""Calling a running network's actors, and stopping them."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import ray

from actors.cluster import directory
from actors.cluster.errands import wait_for
from actors.cluster.errors import ClusterError, UnsuitableClusterError
from actors.cluster.placement import place_roles
from actors.cluster.role_actor import ActorHealth
from actors.cluster.spawning import START_SECONDS, kill_actors, list_machines, spawn
from actors.roles.catalogue import find_role
from actors.roles.replica import queries
from actors.runtime import calls
from actors.runtime.home import Home, HomeError
from chain.codec import decode
from chain.ledger.types.genesis import Genesis
from chain.storage import ReadableStore

P = ParamSpec("P")
T = TypeVar("T")

_CALL_SECONDS = 120
_QUERY_SECONDS = 5
_POLL_SECONDS = 2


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

    def adopt(self, actors: dict[str, Any]) -> None:
        """Keep the handles of actors that have just been launched, and wait for the replicas among them."""
        self._actors = actors
        # A replica is slow to answer while it loads torch, and a query would give it up too soon.
        replicas = [name for name in actors if find_role(name) == "replica"]
        self._gather(replicas, lambda actor: actor.ask.remote(queries.query_head.__name__, []), START_SECONDS)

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
            self._actors[name] = spawn(name, self.home, place, None, is_detached=True)
        health = self.check_health([name], START_SECONDS)[name]
        if health is None or health.error:
            raise ClusterError(health.error if health else f"{name} did not start")
        try:
            problem = "" if health.is_running else ray.get(self._find(name).unlock.remote(passphrase or ""))
        except ray.exceptions.RayError as error:
            raise ClusterError(f"{name} failed as it was unlocked: {type(error).__name__}") from None
        if problem:
            raise HomeError(problem)

    def stop(self) -> None:
        kill_actors(self.read_nodes())
