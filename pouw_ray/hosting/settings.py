"""A new network's parameters and members, checked before anything starts."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

import msgspec

from actors.core.context import RoleSetup
from actors.core.role import Role
from actors.roles.catalogue import ROLES, NodeCounts, find_role
from actors.roles.founding import STANDING_MINERS, STANDING_SUPERVISORS
from actors.runtime.home import Charter, Home
from chain.codec import decode, encode
from chain.errors import Invalid
from chain.params import PRESETS, Params
from chain.task.spec.definition import MAX_MINERS
from pouw_ray.errors import InputError

_FEWEST = {
    "replica": 3,
    "miner": STANDING_MINERS,
    "supervisor": STANDING_SUPERVISORS,
    "verifier": 1,
    "evaluator": 1,
}


def choose_params(charter: Charter | None, preset: str | None, changes: Mapping[str, Any] | None) -> Params:
    if preset is not None and preset not in PRESETS:
        raise InputError(f"there is no preset {preset!r}; use {' or '.join(PRESETS)}")
    params = charter.genesis.params if charter and preset is None else PRESETS[preset or "local"]
    for name, value in (changes or {}).items():
        if name not in Params.__struct_fields__:
            close = get_close_matches(name, Params.__struct_fields__, 1)
            raise InputError(
                f"there is no parameter {name!r}" + (f"; did you mean {close[0]!r}?" if close else "")
            )
        try:
            params = decode(Params, encode(msgspec.structs.replace(params, **{name: value})))
        except (Invalid, TypeError, OverflowError):
            raise InputError(f"{value!r} is not a possible value of the parameter {name}") from None
    if charter and params != charter.genesis.params:
        raise InputError("this home's genesis block fixes other parameters; use a new home for new ones")
    return params


def list_members(home: Home, charter: Charter | None, counts: Mapping[str, int]) -> list[str]:
    """A home's nodes hold tickets, and lose stake if they stay away. So a network never shrinks."""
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


def resolve_roles(
    names: list[str], roles: Mapping[str, str | type] | None
) -> dict[str, Callable[[RoleSetup], Role]]:
    resolved: dict[str, Callable[[RoleSetup], Role]] = {}
    for name, choice in (roles or {}).items():
        if name not in names:
            raise InputError(f"this network has no node {name!r}; its nodes are {', '.join(names)}")
        kind = _find_cheater(choice) if isinstance(choice, str) else choice
        if not isinstance(kind, type) or not issubclass(kind, ROLES[find_role(name)]):
            raise InputError(f"{choice!r} cannot be {name}: it is no kind of {find_role(name)}")
        resolved[name] = kind
    return resolved


def _find_cheater(name: str) -> type:
    from actors.simulator.cheaters import CHEATERS

    if name not in CHEATERS:
        raise InputError(f"there is no cheater {name!r}; there are {', '.join(CHEATERS)}")
    return CHEATERS[name]
