"""A task's end: fixing its outcome, and then letting go of all that it has locked."""

from msgspec.structs import replace

from chain.errors import Reason, require
from chain.ledger.rules.claims import mint_claims
from chain.ledger.rules.summonses import summon_absentees
from chain.ledger.rules.tasks.draws import cancel_draw
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import CLOSED_TASKS, OPEN_TASKS
from chain.ledger.types.task_record import TaskOutcome, TaskRecord
from chain.ledger.types.transactions import Output, Transaction


def settle(ledger: Ledger, task: TaskRecord, outcome: TaskOutcome) -> TaskRecord:
    """End a task's work with this outcome. Its coins stay locked until they are paid out."""
    return replace(
        cancel_draw(ledger, task), phase="settling", outcome=outcome, dkg_round=None, evaluation=None
    )


def process_charge(ledger: Ledger, transaction: Transaction, task_id: bytes) -> int:
    """Returns the atoms that this releases."""
    task = ledger.load_task(task_id, "settling")
    payouts = ledger.rules.tasks.compute_payouts(ledger.params, task)
    require(transaction.body.outputs == payouts, Reason.WRONG_PAYOUTS)
    close_task(ledger, task, payouts)
    return transaction.body.output_atoms


def pay_out(ledger: Ledger, task: TaskRecord, source: bytes) -> None:
    """Close a settled task without a transaction.

    Another fork may pay other amounts, so `source`, which names the coins, must cover the tip.
    """
    payouts = ledger.rules.tasks.compute_payouts(ledger.params, task)
    for output in payouts:
        ledger.refund(output.owner, output.atoms, source)
    close_task(ledger, task, payouts)


def close_task(ledger: Ledger, task: TaskRecord, payouts: tuple[Output, ...]) -> None:
    """The caller makes the coins of the payouts. Whatever is neither paid nor held for a summons is burnt."""
    held_atoms = summon_absentees(ledger, task)
    ledger.change_supply(held_atoms + sum(output.atoms for output in payouts) - task.locked_atoms)
    task = mint_claims(ledger, task)
    OPEN_TASKS.delete(ledger.state, task.id)
    CLOSED_TASKS.put(ledger.state, task.id, replace(task, phase="closed", payouts=payouts, ceremonies=()))
