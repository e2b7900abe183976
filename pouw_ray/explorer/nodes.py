"""Who takes part in a network, what each has at stake, and who has lost a stake."""

from collections.abc import Mapping, Sequence
from typing import Any

from actors.roles.catalogue import ROLES
from actors.roles.replica.queries import Stake
from chain.ledger.rules.tasks.payouts import compute_forfeit
from chain.ledger.types.task_record import TaskRecord, TaskSeat
from pouw_ray.formatting.descriptions import NodeNamer
from pouw_ray.formatting.money import to_coins
from pouw_ray.pages.wording import node_name, order_naturally


def list_duties(open_tasks: Sequence[TaskRecord], stand_ins: Sequence[bytes]) -> dict[str, set[bytes]]:
    """Who keeps the chain going without a seat. Each checkpoint draws them again."""
    terms = [task for task in open_tasks if task.is_standing]
    members = {node for term in terms for node in (*term.terms.miners, *term.standing_supervisors)}
    return {"standing task": members, "stand-in": set(stand_ins)}


def describe_nodes(
    namer: NodeNamer, stakes: Sequence[Stake], duties: Mapping[str, set[bytes]]
) -> list[dict[str, Any]]:
    """Those that the home knows by name, and then any other that holds a stake or has a duty."""
    listed = set(namer.names).union(*duties.values())
    held = {node: Stake(node, (), 0, 0, 0, 0, 0, 0) for node in listed} | {it.node: it for it in stakes}
    nodes = [
        namer.describe(node)
        | {"stake": stake, "coins": to_coins(stake.ticket_atoms + stake.seat_atoms + stake.summoned_atoms)}
        | {"duties": [duty for duty, members in duties.items() if node in members]}
        for node, stake in held.items()
    ]
    order = [*(role for role in ROLES if role != "replica"), "replica", None]
    return sorted(
        nodes, key=lambda it: (not it["name"], order.index(it["role"]), order_naturally(node_name(it)))
    )


def describe_blacklist(namer: NodeNamer, forfeits: Sequence[tuple[bytes, TaskSeat]]) -> list[dict[str, Any]]:
    return [
        namer.describe(seat.node)
        | {
            "role": seat.role,
            "offence": seat.offence,
            "task_id": task_id.hex(),
            "coins": to_coins(compute_forfeit(seat)),
        }
        for task_id, seat in forfeits
    ]
