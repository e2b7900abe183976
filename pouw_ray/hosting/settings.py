"""A network's parameters and members, checked before anything starts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from actors.roles.catalogue import NodeCounts, find_role
from actors.roles.founding import STANDING_MINERS, STANDING_SUPERVISORS
from actors.runtime.home import Charter, Home
from chain.params import LOCAL, PRESETS, QUICK, WAN, Params
from chain.task.spec.definition import MAX_MINERS
from pouw_ray.errors import InputError
from pouw_ray.research.arguments import change_params

_FEWEST = {
    "replica": 3,
    "miner": STANDING_MINERS,
    "supervisor": STANDING_SUPERVISORS,
    "verifier": 1,
    "evaluator": 1,
}
# A site that joins has the others to rely on.
_FEWEST_JOINED = dict.fromkeys(_FEWEST, 0) | {"replica": 1}

# How many nodes of each role the operator has asked for. None leaves it to the home.
Counts = Mapping[str, int | None]


def choose_params(
    charter: Charter | None,
    preset: str | None,
    changes: Mapping[str, Any] | None,
    is_cluster: bool = False,
    is_site: bool = False,
) -> Params:
    if preset is not None and preset not in PRESETS:
        raise InputError(f"there is no preset {preset!r}; use one of {', '.join(PRESETS)}")
    default = charter.genesis.params if charter else WAN if is_site else LOCAL if is_cluster else QUICK
    params = change_params(PRESETS[preset] if preset else default, changes)
    # `local` was once the default on one machine too, so a script may name it for a home founded without it.
    if charter and preset == "local" and charter.genesis.params == change_params(QUICK, changes):
        return charter.genesis.params
    if charter and params != charter.genesis.params:
        raise InputError("this home's genesis block fixes other parameters; use a new home for new ones")
    return params


def has_joined(charter: Charter | None) -> bool:
    """Whether others founded the home's network. A founder's nodes have coins in the genesis block."""
    if charter is None:
        return False
    return {coin.owner for coin in charter.genesis.coins}.isdisjoint(entry.node for entry in charter.nodes)


def check_counts(counts: Counts, is_joined: bool) -> dict[str, int]:
    """Returns those that were given."""
    fewest, what = (_FEWEST_JOINED, "a site") if is_joined else (_FEWEST, "a network")
    given = {role: count for role, count in counts.items() if count is not None}
    for role, count in given.items():
        if not isinstance(count, int) or not fewest[role] <= count <= MAX_MINERS:
            raise InputError(f"{what} takes {fewest[role]} to {MAX_MINERS} {role}s, not {count!r}")
    return given


def list_members(
    home: Home, charter: Charter | None, counts: Counts, params: Params, is_site: bool
) -> list[str]:
    """The names of the nodes to start: those asked for, and those that the home has already.

    A network never shrinks, because its nodes hold tickets, and lose stake if they stay away.
    """
    usual = NodeCounts(verifier=params.verifiers, evaluator=params.evaluators)
    if charter and is_site:
        usual = NodeCounts(replica=1, miner=0, supervisor=0, verifier=0, evaluator=0)
    names = replace(usual, gateway=int(is_site), **check_counts(counts, has_joined(charter))).list_names()
    known = [entry.name for entry in charter.nodes] if charter else []
    names += [name for name in known if find_role(name) not in ("client", "gateway")]
    for name in home.list_keyed():
        key_file = home.read_key_file(name)
        # A wallet that has been used may have a task under way.
        if (
            find_role(name) == "client"
            and home.find_store(name).exists()
            and key_file
            and key_file.salt is None
        ):
            names.append(name)
    return list(dict.fromkeys(names))
