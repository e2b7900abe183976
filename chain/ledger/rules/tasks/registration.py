"""Ordering a task and taking it back: PAY_FOR_TASK and REVOKE_TASK (the paper's "Registration")."""

from math import isqrt

from msgspec.structs import replace

from chain.codec import decode
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tasks.closing import close_task
from chain.ledger.rules.tasks.draws import cancel_draw
from chain.ledger.rules.tasks.standing import find_lead, list_terms
from chain.ledger.state.ledger import Ledger, Rules
from chain.ledger.types.task_record import Contract, Draw, TaskRecord
from chain.ledger.types.transactions import Output, PayForTask, Transaction
from chain.params import Params
from chain.task.spec.definition import TaskDefinition, check_definition
from chain.task.spec.pricing import compute_burn, describe_offer

MIN_MINERS = 2
MIN_SUPERVISORS = 3


def process_pay_for_task(ledger: Ledger, transaction: Transaction, order: PayForTask) -> int:
    """Returns what the transaction must pay in: the fee, less what is left of a task that it replaces."""
    require(transaction.body.inputs or order.replaces, Reason.NO_INPUTS)
    # The revocation comes first, or a key with no coins could have every replica check a large graph.
    released_atoms = process_revoke(ledger, transaction.signer, order.replaces) if order.replaces else 0
    definition = check_order(ledger.rules, ledger.params, order)
    miners = definition.miners if definition else MIN_MINERS
    draw = Draw(wanted=(("miner", miners), ("supervisor", order.supervisors)))
    task = TaskRecord(
        transaction.id, transaction.signer, order.fee_atoms, definition, "recruiting", order.supervisors
    )
    ledger.save_task(ledger.rules.tasks.open_task(ledger, replace(task, draw=draw)))
    return order.fee_atoms - released_atoms


def open_contract(ledger: Ledger, task: TaskRecord) -> TaskRecord:
    """Burn part of the fee now, so that no client can look at a draw and then try another for nothing."""
    burnt_atoms = compute_burn(ledger.params, task.fee_atoms)
    ledger.change_supply(-burnt_atoms)
    offer = describe_offer(ledger.params, task.definition, task.fee_atoms) if task.definition else None
    notaries = find_lead(list_terms(ledger.state)).id
    return replace(
        task, order=Contract(task.supervisors, ledger.height, burnt_atoms, offer, notaries=notaries)
    )


def check_order(rules: Rules, params: Params, order: PayForTask) -> TaskDefinition | None:
    """Returns the definition, or None for a malformed one."""
    require(len(order.definition) <= params.max_definition_bytes, Reason.TOO_LARGE, "the task definition")
    require(order.fee_atoms >= params.min_task_fee_atoms, Reason.FEE_TOO_LOW)
    definition = _parse_definition(rules, order.definition)
    miners = definition.miners if definition else MIN_MINERS
    if definition is not None:
        most = count_max_miners(params, definition, order.fee_atoms)
        require(miners <= most, Reason.TOO_MANY_MINERS, f"this data and fee allow {most}; raise the fee")
    # The paper's bound starts at 3, but it takes 4 supervisors to survive one who lies.
    most = max(4, isqrt(miners))
    detail = f"{miners} miners take {MIN_SUPERVISORS} to {most}"
    require(MIN_SUPERVISORS <= order.supervisors <= most, Reason.WRONG_SUPERVISOR_COUNT, detail)
    return definition


def _parse_definition(rules: Rules, data: bytes) -> TaskDefinition | None:
    try:
        definition = decode(TaskDefinition, data)
        # To these rules a later arithmetic stays malformed, however well this release can compute it.
        require(definition.config.arithmetic in rules.arithmetic_versions, Reason.BAD_DEFINITION)
        require(rules.admits_definition(definition), Reason.BAD_DEFINITION)
        check_definition(definition)
    except Invalid:
        return None
    return definition


def count_max_miners(params: Params, definition: TaskDefinition, fee_atoms: int) -> int:
    """The paper's bound, which keeps a small, cheap task from tying up many miners' tickets."""
    for_data = definition.data.rows * definition.row_bytes // params.data_bytes_per_miner
    for_time = definition.expected_seconds // params.expected_seconds_per_miner
    return max(MIN_MINERS, for_data + for_time + fee_atoms // params.fee_atoms_per_miner)


def process_revoke(ledger: Ledger, client: bytes, task_id: bytes) -> int:
    """Returns the fee that this releases."""
    task = ledger.load_task(task_id)
    require(task.client == client, Reason.NOT_THE_CLIENT)
    require(task.phase == "recruiting" and not task.seats, Reason.WRONG_PHASE, "the task has started")
    # Otherwise a client could escape the loss of its fee.
    require(task.definition is not None, Reason.BAD_DEFINITION, "a malformed task cannot be revoked")
    task = cancel_draw(ledger, task)
    close_task(ledger, replace(task, outcome="revoked"), (Output(client, task.unburnt_fee_atoms),))
    return task.unburnt_fee_atoms
