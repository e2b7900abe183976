"""The ledger's records as JSON, with names for nodes and coins for amounts."""

from collections.abc import Mapping
from typing import Any

from actors.roles.catalogue import ROLES, find_role
from actors.roles.gateway.status import GatewayStatus
from actors.runtime.home import Home
from chain.codec import encode
from chain.ledger.rules.difficulty import compute_work
from chain.ledger.rules.summonses import is_summoned
from chain.ledger.rules.tasks.payouts import compute_forfeit, compute_returned_stakes
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.header import compute_nonce_index
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import (
    Accuse,
    Payload,
    ReportApproval,
    ReportBlock,
    ReportEquivocation,
    RevealPrecursor,
    Transaction,
)
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import ROLLBACK_STRIDE
from pouw_ray.formatting.gateway import NodeSource, find_status
from pouw_ray.formatting.money import format_address, to_coins

DEFAULT_WALLET = "default"


def name_agent(wallet: str) -> str:
    """The name of the node that acts for a wallet."""
    return "client-0" if wallet == DEFAULT_WALLET else f"client-{wallet}"


def name_wallet(agent: str) -> str:
    return DEFAULT_WALLET if agent == "client-0" else agent.removeprefix("client-")


def name_role(claimed: str) -> str | None:
    """Another site may write anything as a node's role. Only the known words are shown."""
    return claimed if claimed in ROLES else None


class NodeNamer:
    """Finds the name, such as `miner-0` or a wallet's, that a home has for a public key, and its site."""

    def __init__(self, nodes: Mapping[str, bytes], home: Home, status: GatewayStatus | None = None) -> None:
        wallets = {
            name: home.read_key_file(name) for name in home.list_keyed() if find_role(name) == "client"
        }
        self.names = {key.node: name for name, key in wallets.items() if key} | {
            node: name for name, node in nodes.items()
        }
        # By node: its site, and its role.
        self._places: dict[bytes, tuple[str | None, str | None]] = {
            node: (site.site.hex(), name_role(role))
            for site in (status.sites if status else ())
            for node, role in site.nodes
        }
        own = status.own.site.hex() if status else None
        self._places |= {node: (own, find_role(name)) for node, name in self.names.items()}

    @staticmethod
    def read(source: NodeSource) -> "NodeNamer":
        return NodeNamer(source.read_nodes(), source.home, find_status(source))

    def name(self, node: bytes) -> str | None:
        name = self.names.get(node)
        return name_wallet(name) if name and find_role(name) == "client" else name

    def describe(self, node: bytes) -> dict[str, Any]:
        site, role = self._places.get(node, (None, None))
        return {"name": self.name(node), "role": role, "address": format_address(node), "site": site}


def _find_accused(payload: Payload) -> bytes | None:
    """The node against which a transaction brings evidence."""
    match payload:
        case Accuse():
            return payload.message.signer
        case ReportApproval():
            return payload.approval.signer
        case ReportEquivocation():
            return payload.first.signer
        case ReportBlock():
            return payload.claim.signer
    return None


def describe_transaction(namer: NodeNamer, transaction: Transaction) -> dict[str, Any]:
    body = transaction.body
    task: bytes | None = getattr(body.payload, "task", None)
    accused = _find_accused(body.payload)
    return {
        "id": transaction.id.hex(),
        "type": str(body.payload.__struct_config__.tag),
        "signer": namer.describe(transaction.signer),
        "task_id": task.hex() if task else None,
        "accused": namer.describe(accused) if accused else None,
        "inputs": [f"{outpoint.transaction.hex()}:{outpoint.index}" for outpoint in body.inputs],
        "outputs": [
            namer.describe(output.owner) | {"coins": to_coins(output.atoms)} for output in body.outputs
        ],
    }


def describe_block(genesis: Genesis, namer: NodeNamer, stored: VerifiedBlock) -> dict[str, Any]:
    block, header, work = stored.block, stored.block.header, stored.block.work
    approvers = [it.signer for it in stored.approval if isinstance(it.body.payload, RevealPrecursor)]
    return {
        "height": block.height,
        "rules": block.version,
        "hash": block.hash.hex(),
        "parent": block.parent.hex(),
        "time": header.zero_nonce.time_ms / 1000,
        "bytes": len(encode(block)),
        "work": compute_work(header.zero_nonce.bits),
        "miner": namer.describe(block.miner),
        "task_id": work.task.hex(),
        "is_standing": genesis.is_standing(work.task),
        "proof": {
            "iteration": work.lucky.body.number,
            "loss": work.lucky.body.loss,
            "message": header.message.hex(),
            "zero_nonce_block": header.zero_nonce.hash.hex(),
            "nonce": header.nonce.hex(),
            "nonce_index": compute_nonce_index(header, work),
            "slot": work.slot.number,
            "beacon": header.beacon.hex(),
            "approved_by": [namer.describe(node) for node in approvers],
        },
        "transactions": [describe_transaction(namer, transaction) for transaction in block.transactions],
    }


def describe_ticket(namer: NodeNamer, ticket: Ticket, height: int) -> dict[str, Any]:
    return namer.describe(ticket.owner) | {
        "id": ticket.id.hex(),
        "role": ticket.role,
        "stake": to_coins(ticket.stake_atoms),
        "is_live": ticket.live_height <= height + 1,
        "live_height": ticket.live_height,
        "expiry_height": ticket.expiry_height,
    }


def describe_payouts(namer: NodeNamer, task: TaskRecord) -> list[dict[str, Any]]:
    """Each payout, split into earnings and returned stake.

    It starts from what was paid and not from the rules of payment, so it holds under any version of them.
    """
    stakes = compute_returned_stakes(task)
    roles = {task.client: "client"} | {seat.node: seat.role for seat in task.seats}
    payouts = [
        namer.describe(output.owner)
        | {
            "role": roles[output.owner],
            "atoms": output.atoms,
            "coins": to_coins(output.atoms),
            "earned": to_coins(0 if output.owner == task.client else output.atoms - stakes[output.owner]),
            "stake_returned": to_coins(stakes[output.owner]),
        }
        for output in task.payouts
    ]
    order = ["miner", "supervisor", "verifier", "evaluator", "client"]
    return sorted(
        payouts, key=lambda payout: (order.index(payout["role"]), payout["name"] or "", payout["site"] or "")
    )


def describe_slashed(namer: NodeNamer, task: TaskRecord) -> list[dict[str, Any]]:
    return [
        namer.describe(seat.node)
        | {"role": seat.role, "offence": seat.offence, "coins": to_coins(compute_forfeit(seat))}
        for seat in task.seats
        if seat.forfeit_percent
    ]


def describe_dismissed(namer: NodeNamer, task: TaskRecord) -> list[dict[str, Any]]:
    """Those whom the supervisors removed, and against whom the ledger has seen no evidence."""
    return [
        namer.describe(seat.node)
        | {
            "role": seat.role,
            "offence": seat.offence,
            "stake_held": to_coins(seat.stake_atoms if is_summoned(seat) else 0),
        }
        for seat in task.seats
        if seat.offence and not seat.forfeit_percent
    ]


def describe_settlement(namer: NodeNamer, task: TaskRecord) -> dict[str, Any]:
    """The figures that only the chain knows. Until a task closes, its subsidies are mere claims."""
    minted = task.contract.claims if task.contract and task.phase == "closed" else ()
    return {
        "blocks": task.blocks,
        "fee": to_coins(task.fee_atoms),
        "burnt": to_coins(task.fee_atoms - task.unburnt_fee_atoms),
        "payouts": describe_payouts(namer, task),
        "subsidies": [
            namer.describe(it.owner) | {"role": "miner", "coins": to_coins(it.atoms)}
            for it in minted
            if it.atoms
        ],
        "slashed": describe_slashed(namer, task),
        "dismissed": describe_dismissed(namer, task),
    }


def describe_course(task_state: TaskState | None) -> dict[str, Any]:
    """How a client's training has departed from its plan: by going back, or by ending early."""
    log = task_state.work_log if task_state else None
    if task_state is None or log is None:
        return {"rollbacks": 0, "discarded_iterations": 0, "halt": None}
    return {
        "rollbacks": task_state.run // ROLLBACK_STRIDE,
        "discarded_iterations": log.discarded,
        "halt": log.halt or None,
    }


def describe_term(namer: NodeNamer, task: TaskRecord) -> dict[str, Any]:
    """One drawing of the standing task's members. They hold no seats."""
    return {
        "height": task.term.height,
        "is_retired": task.term.is_retired,
        "members": [
            *(namer.describe(node) | {"role": "miner"} for node in task.terms.miners),
            *(namer.describe(node) | {"role": "supervisor"} for node in task.standing_supervisors),
        ],
    }


def describe_task(namer: NodeNamer, task: TaskRecord) -> dict[str, Any]:
    task_state = task.history.task_state if task.history else None
    return {
        "task_id": task.id.hex(),
        "name": task.definition.name if task.definition else None,
        "is_standing": task.is_standing,
        "term": describe_term(namer, task) if task.is_standing else None,
        "client": None if task.is_standing else namer.describe(task.client),
        "assurance": task.definition.assurance if task.definition else None,
        "phase": "paused" if task.is_paused else task.phase,
        "outcome": task.outcome or None,
        "iterations": task_state.recorded if task_state else 0,
        **describe_course(task_state),
        "audits": task_state.audits if task_state else 0,
        "history": task.history.header.hash.hex() if task.history else None,
        "seats": [
            namer.describe(seat.node) | {"role": seat.role, "stake": to_coins(seat.stake_atoms)}
            for seat in task.seats
        ],
        **describe_settlement(namer, task),
    }
