"""The ledger while a block is being applied to it, and the rules that it applies.

They share a file because each names the other: rules are functions of a ledger, and a ledger holds its rules.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

from msgspec.structs import replace

from chain.errors import Invalid, Reason, UpgradeNeededError, require
from chain.ledger.state.tables import COINS, OPEN_TASKS, read_head, read_rules_version, refund_key
from chain.ledger.types.block import Block, VerifiedBlock
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.header import Header, WorkProof
from chain.ledger.types.history_file import HistoryFile
from chain.ledger.types.records import Coin, Reward, Ticket
from chain.ledger.types.task_record import Application, DrawSeed, EvaluationRound, TaskPhase, TaskRecord
from chain.ledger.types.transactions import (
    CollectVerifications,
    JoinTask,
    Output,
    Payload,
    RevealPrecursor,
    Transaction,
    TransactionBody,
)
from chain.params import Params
from chain.storage import Overlay, ReadableStore
from chain.task.audit.full_audit import HistoryRules
from chain.task.history.slots import Seal
from chain.task.spec.assignment import Committee
from chain.task.spec.definition import TaskDefinition

A = TypeVar("A")
R = TypeVar("R")


@dataclass(frozen=True)
class TaskRules:
    """The steps of a task's life that differ between versions, in their order."""

    # What a payment does besides locking its fee.
    open_task: Callable[["Ledger", TaskRecord], TaskRecord]
    # The seed that a block gives to a draw, and the one on which an application runs.
    choose_seed: Callable[["Ledger", TaskRecord, Block], DrawSeed | None]
    find_seed: Callable[["Ledger", TaskRecord, DrawSeed, JoinTask], DrawSeed]
    # What becomes of the applicants' tickets: when each applies, and when the draw closes with its winners.
    hold_ticket: Callable[["Ledger", Ticket], None]
    list_applications: Callable[["Ledger", TaskRecord], tuple[Application, ...]]
    move_tickets: Callable[["Ledger", TaskRecord, list[Application]], None]
    # Whether those who stayed away from a draw that expired are to blame for that.
    could_have_filled: Callable[["Ledger", TaskRecord, DrawSeed], bool]
    # Gives a task whose first draw has filled its auditors and its assignment.
    assign: Callable[["Ledger", TaskRecord, DrawSeed], TaskRecord]
    # Adds the committee that a DKG has made, given its members and its group key.
    add_committee: Callable[["Ledger", TaskRecord, Committee], TaskRecord]
    # Checks who posts a seal and that it may follow the last, and acts on the offences that it shows.
    accept_seal: Callable[["Ledger", TaskRecord, bytes, Seal], TaskRecord]
    close_evaluation: Callable[["Ledger", TaskRecord, EvaluationRound], TaskRecord]
    compute_payouts: Callable[[Params, TaskRecord], tuple[Output, ...]]
    # Stores a task at the end of a block.
    finish_block: Callable[["Ledger", TaskRecord], None]


@dataclass(frozen=True)
class Rules:
    """One version of the consensus rules: all that differs between versions, or is expected to.

    Code reads values and functions from here, and never compares version numbers. To change any other rule,
    first give it a field here. The versions themselves are in `chain.ledger.versions`.
    """

    # What block headers, UPGRADE transactions and history files call these rules.
    version: int
    # The genesis block's constants as these rules have them. The stored ones never change.
    amend_params: Callable[[Params], Params]

    # The layouts of a stored block and of a result's history, with the messages and slots inside them.
    block_type: type[VerifiedBlock]
    history_type: type[HistoryFile]
    # A release can decode more than its older rules may accept, so each version lists what it admits.
    # Otherwise a new release would find an old block valid that the release of its day had refused.
    transaction_tags: frozenset[str]
    arithmetic_versions: frozenset[int]
    # The same for the members of unions within a payload, and within a task definition.
    admits_payload: Callable[[Payload], bool]
    admits_definition: Callable[[TaskDefinition], bool]
    tasks: TaskRules

    # The lottery: whether a header is a draw that its iteration earned, and wins.
    check_work_proof: Callable[[bytes, Params, TaskRecord, Header, WorkProof], None]
    # How a finished task's messages and slots are checked and replayed.
    history: HistoryRules

    # Block rewards, and what a block's verification does to them.
    compute_reward: Callable[["Ledger"], Reward]
    make_coinbase: Callable[[Params, int, Reward, bytes, TaskRecord], TransactionBody]
    note_coinbase: Callable[["Ledger", Block], None]
    process_collection: Callable[["Ledger", Transaction, CollectVerifications], object]
    process_reveal: Callable[["Ledger", bytes, RevealPrecursor], object]

    # Who votes on which checkpoint, at the end of a block.
    advance_checkpoints: Callable[["Ledger", Block], None]
    # Who runs the standing task and who stands in for verifiers, at the end of a block.
    advance_standing: Callable[["Ledger", Block], None]

    # At an upgrade the outgoing rules close their tasks, and the incoming ones start the standing task.
    # So any version can follow any other, and none needs to know another's records.
    close_tasks: Callable[["Ledger"], None]
    start_standing_task: Callable[["Ledger"], None]


class Rulebook:
    """The versions of the rules that a release knows. Roles run the newest, and the others only verify."""

    def __init__(self, *versions: Rules) -> None:
        self.versions = versions
        self.current = max(versions, key=lambda rules: rules.version)

    def find(self, version: int) -> Rules:
        if version > self.current.version:
            raise UpgradeNeededError(version, self.current.version)
        for rules in self.versions:
            if rules.version == version:
                return rules
        raise Invalid(Reason.WRONG_RULES, f"there is no version {version} of the rules")


class Ledger:
    """What a rule reads and changes: the state after a block's parent, with that block's changes so far.

    Transactions see the parent's tip and clock, never those of their own block. So a transaction that is
    valid in the mempool is valid in the next block, whoever mines it and whenever.
    """

    def __init__(self, rulebook: Rulebook, genesis: Genesis, parent: ReadableStore) -> None:
        # The genesis hash names the network in every signature, so that none is valid on another.
        self.rulebook, self.genesis, self.network = rulebook, genesis, genesis.hash
        self.use_rules(rulebook.find(read_rules_version(parent)))
        self.state = Overlay(parent)
        self._block_writes = self.state.writes
        self.head = read_head(parent)
        self.height = self.head.tip.height + 1
        # Running totals for this block.
        self.fee_atoms = 0
        self.tickets_bought = 0

    def use_rules(self, rules: Rules) -> None:
        self.rules, self.params = rules, rules.amend_params(self.genesis.params)

    def apply_atomically(self, rule: Callable[[Self, A], R], argument: A) -> R:
        """Apply a rule that may refuse half-way. If it does, the ledger is as it was."""
        state, before = self.state, (self.head, self.fee_atoms, self.tickets_bought)
        self.state = scratch = Overlay(state)
        try:
            result = rule(self, argument)
        except Invalid:
            self.head, self.fee_atoms, self.tickets_bought = before
            raise
        finally:
            self.state = state
        state.writes.update(scratch.writes)
        return result

    def has_deleted(self, key: bytes) -> bool:
        """Whether an earlier transaction of this same block deleted the key."""
        return self._block_writes.get(key, b"") is None

    def load_task(self, task_id: bytes, *phases: TaskPhase) -> TaskRecord:
        """An open task. If any phases are given, it must be in one of them."""
        task = OPEN_TASKS.get(self.state, task_id)
        if task is None:
            raise Invalid(Reason.UNKNOWN_TASK)
        require(not phases or task.phase in phases, Reason.WRONG_PHASE)
        return task

    def save_task(self, task: TaskRecord) -> None:
        OPEN_TASKS.put(self.state, task.id, task)

    def change_supply(self, atoms: int) -> None:
        """Account for coins that are minted, or with a negative amount burnt."""
        self.head = replace(self.head, supply_atoms=self.head.supply_atoms + atoms)

    def refund(self, owner: bytes, atoms: int, source: bytes) -> None:
        """Make a coin without a transaction, as when a ticket expires.

        `source` names what is paid for, such as the ticket, and gives the coin its ID. It may be used only
        once for each owner, or the second coin would overwrite the first.
        """
        if atoms:
            COINS.put(self.state, refund_key(owner, source), Coin(atoms))
