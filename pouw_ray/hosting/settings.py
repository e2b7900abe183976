"""A new network's parameters and members, checked before anything starts."""

from collections.abc import Mapping
from typing import Any

from actors.roles.catalogue import NodeCounts, find_role
from actors.roles.founding import STANDING_MINERS, STANDING_SUPERVISORS
from actors.runtime.home import Charter, Home
from chain.params import LOCAL, PRESETS, QUICK, Params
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


def choose_params(
    charter: Charter | None, preset: str | None, changes: Mapping[str, Any] | None, is_cluster: bool = False
) -> Params:
    if preset is not None and preset not in PRESETS:
        raise InputError(f"there is no preset {preset!r}; use one of {', '.join(PRESETS)}")
    default = charter.genesis.params if charter else LOCAL if is_cluster else QUICK
    params = change_params(PRESETS[preset] if preset else default, changes)
    # `local` was once the default on one machine too, so a script may name it for a home founded without it.
    if charter and preset == "local" and charter.genesis.params == change_params(QUICK, changes):
        return charter.genesis.params
    if charter and params != charter.genesis.params:
        raise InputError("this home's genesis block fixes other parameters; use a new home for new ones")
    return params


def list_members(home: Home, charter: Charter | None, counts: Mapping[str, int]) -> list[str]:
    """The names of the nodes to start: those asked for, and those that the home has already.

    A network never shrinks, because its nodes hold tickets, and lose stake if they stay away.
    """
    for role, count in counts.items():
        if not isinstance(count, int) or not _FEWEST[role] <= count <= MAX_MINERS:
            raise InputError(f"a network takes {_FEWEST[role]} to {MAX_MINERS} {role}s, not {count!r}")
    names = NodeCounts(**counts).list_names()
    names += [entry.name for entry in charter.nodes if find_role(entry.name) != "client"] if charter else []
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
