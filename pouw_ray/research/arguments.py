"""`params=` and `roles=`, which mean the same to `simulate` and to `Network.start`."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import msgspec

from actors.core.role import Role
from actors.roles.catalogue import ROLES, find_role
from chain.codec import decode, encode
from chain.errors import Invalid
from chain.params import Params
from pouw_ray.errors import InputError
from pouw_ray.research.cheating_miner import CheatingMiner


def change_params(params: Params, changes: Mapping[str, Any] | None) -> Params:
    if not isinstance(changes, Mapping | None):
        raise InputError(f"params must be a dict such as {{'audit_one_in': 8}}, not {changes!r}")
    for name, value in (changes or {}).items():
        if name not in Params.__struct_fields__:
            close = get_close_matches(str(name), Params.__struct_fields__, 1)
            raise InputError(
                f"there is no parameter {name!r}" + (f"; did you mean {close[0]!r}?" if close else "")
            )
        try:
            # Only decoding checks a field's type and bounds.
            params = decode(Params, encode(msgspec.structs.replace(params, **{name: value})))
        except (Invalid, TypeError, OverflowError):
            raise InputError(f"{value!r} is not a possible value of the parameter {name}") from None
    return params


def resolve_roles(names: list[str], roles: Mapping[str, str | type] | None) -> dict[str, type[Role]]:
    """The role class of each node in `roles`. `names` are all of the network's nodes."""
    if not isinstance(roles, Mapping | None):
        raise InputError(f"roles must be a dict such as {{'miner-2': 'free-rider'}}, not {roles!r}")
    resolved = {}
    for name, choice in (roles or {}).items():
        if name not in names:
            raise InputError(f"this network has no node {name!r}; its nodes are {', '.join(names)}")
        kind = _find_role_class(choice)
        if not isinstance(kind, type) or not issubclass(kind, ROLES[find_role(name)]):
            raise InputError(f"{choice!r} cannot be {name}: it is no kind of {find_role(name)}")
        resolved[name] = kind
    return resolved


def _find_role_class(choice: object) -> object:
    """The cheaters are imported only when asked for, so that an honest network never loads them."""
    if isinstance(choice, str):
        from actors.simulator.cheaters import CHEATERS

        if choice not in CHEATERS:
            raise InputError(f"there is no cheater {choice!r}; there are {', '.join(CHEATERS)}")
        return CHEATERS[choice]
    if isinstance(choice, CheatingMiner):
        raise InputError(f"roles takes the class {type(choice).__name__} itself, not an instance of it")
    if isinstance(choice, type) and issubclass(choice, CheatingMiner):
        from pouw_ray.research.adapter import make_miner

        return make_miner(choice)
    return choice
