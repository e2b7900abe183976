"""Starting a network's actors, and founding it if it is new. After the start nobody conducts them."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import ray

from actors.cluster import directory
from actors.cluster.deployment import Deployment
from actors.cluster.errands import locate_nodes
from actors.cluster.errors import ClusterError, UnsuitableClusterError
from actors.cluster.placement import check_standing_members, place_roles
from actors.cluster.role_actor import ActorHealth
from actors.cluster.spawning import START_SECONDS, kill_actors, list_machines, spawn
from actors.core.context import RoleSetup
from actors.core.role import Role
from actors.roles.catalogue import GATEWAY, ROLES, find_role
from actors.roles.founding import STANDING_SUPERVISORS, make_genesis, name_ceremony
from actors.runtime.home import Charter, Home, HomeError, NodeEntry, SiteSettings
from actors.runtime.runner import read_clock_ms
from actors.runtime.sockets.proxy import ProxySettings
from chain.codec import decode
from chain.crypto.dkg import Deal
from chain.ledger.types.genesis import Genesis
from chain.params import Params

Overrides = Mapping[str, Callable[[RoleSetup], Role]]


def launch(
    home: Home, names: Sequence[str], params: Params, overrides: Overrides, is_detached: bool
) -> Deployment:
    """Start these nodes. A home without a genesis block gets one with these parameters."""
    kill_actors(directory.read_nodes())
    charter, settings = home.read_charter(), home.read_site() or SiteSettings()
    here = ray.util.get_node_ip_address()
    homes = locate_nodes(home, charter, here)
    homes |= {name: here for name in names if find_role(name) in ("client", "gateway")}
    places = place_roles(names, list_machines(), homes)
    check_standing_members(places, homes)
    try:
        actors = {
            name: spawn(name, home, place, overrides.get(name), is_detached) for name, place in places.items()
        }
        entries = _identify(actors, charter, here)
        genesis = charter.genesis if charter else _found(actors, entries, params)
        others = [entry for entry in charter.nodes if entry.name not in actors] if charter else []
        home.write_charter(Charter(genesis, (*entries, *others)))
        directory.publish_network(genesis, str(home.path), _describe_site(settings, entries))
        for problem in ray.get([actor.start.remote() for actor in actors.values()], timeout=START_SECONDS):
            if problem:
                raise UnsuitableClusterError(problem)
    except BaseException as error:
        with suppress(Exception):
            kill_actors(places)
        if isinstance(error, ray.exceptions.RayError):
            raise ClusterError(f"a node failed as the network started: {type(error).__name__}") from None
        raise
    deployment = Deployment(home, genesis)
    deployment.adopt(actors)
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
            health = decode(ActorHealth, ray.get(reference, timeout=START_SECONDS + 2 * len(actors)))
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
        node: decode(Deal, ray.get(reference, timeout=START_SECONDS)) for node, reference in dealt.items()
    }
    return make_genesis(params, read_clock_ms(), salt, nodes, deals)
