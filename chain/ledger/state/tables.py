"""The tables that hold the ledger's state, and the keys under which things are filed."""

from collections.abc import Iterator
from typing import Any

from chain.crypto.hashes import hash_of
from chain.ledger.types.records import (
    BlockIndexEntry,
    Bond,
    ChainHead,
    Coin,
    Summons,
    Ticket,
    TipWork,
    Verification,
)
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import OutPoint, Upgrade
from chain.storage import ReadableStore, Table
from chain.task.spec.pricing import TicketLimits

# Coins are filed under their owner: only the owner can name them, and a wallet finds them with one scan.
COINS = Table(b"c", Coin)
TICKETS = Table(b"t", Ticket)
OPEN_TASKS = Table(b"o", TaskRecord)
CLOSED_TASKS = Table(b"x", TaskRecord)
VERIFICATIONS = Table(b"r", Verification)
BLOCK_INDEX = Table(b"s", BlockIndexEntry)
HEAD = Table(b"h", ChainHead)
# The coinbase output of the tip's miner, from which a fine is taken if its collection lacks a digest.
TIP_REWARD = Table(b"w", OutPoint)
# The version of the rules in force. A chain that has had no upgrade has no entry.
RULES_VERSION = Table(b"v", int)
# By the height of the block that carried each.
UPGRADES = Table(b"u", Upgrade)
# By task ID, for tasks that ended under earlier rules than those in force.
TASK_VERSIONS = Table(b"y", int)
# By ticket ID, for tickets that state limits.
TICKET_LIMITS = Table(b"l", TicketLimits)
# By node and task.
SUMMONSES = Table(b"m", Summons)
TIP_WORK = Table(b"k", TipWork)
# The verifiers who vouched for each block of an open task, by the task and the lucky message.
APPROVERS = Table(b"a", tuple[bytes, ...])
# The seats of each checkpoint that is neither final nor lapsed, by its height.
VALIDATORS = Table(b"f", tuple[bytes, ...])
# By validator.
BONDS = Table(
    b"b", Bond
)  # The verifiers who fill seats for which tickets are too few. At first, the genesis block's do.
STAND_INS = Table(b"n", tuple[bytes, ...])

# The state's hash runs over these in order, so a new table goes at the end.
LEDGER_TABLES: tuple[Table[Any], ...] = (
    COINS, TICKETS, OPEN_TASKS, CLOSED_TASKS, VERIFICATIONS, BLOCK_INDEX, HEAD,
    TIP_REWARD, RULES_VERSION, UPGRADES, TASK_VERSIONS, TICKET_LIMITS, SUMMONSES, TIP_WORK, APPROVERS,
    VALIDATORS, BONDS, STAND_INS,
)  # fmt: skip
# The rules of a genesis block, which names none.
FIRST_RULES_VERSION = 1


def coin_key(owner: bytes, outpoint: OutPoint) -> bytes:
    return owner + outpoint.transaction + outpoint.index.to_bytes(2, "big")


def refund_key(owner: bytes, source: bytes) -> bytes:
    """Where the coin lies that the ledger made by itself for `source`, such as a ticket."""
    return coin_key(owner, OutPoint(hash_of("refund", source), 0))


def height_key(height: int) -> bytes:
    return height.to_bytes(4, "big")


def read_head(state: ReadableStore) -> ChainHead:
    head = HEAD.get(state, b"")
    if head is None:
        raise LookupError("this state has no genesis block")
    return head


def read_rules_version(state: ReadableStore) -> int:
    return RULES_VERSION.get(state, b"") or FIRST_RULES_VERSION


def read_task_version(state: ReadableStore, task: bytes) -> int:
    """The version of the rules under which a task runs or ran. No task outlives an upgrade."""
    return TASK_VERSIONS.get(state, task) or read_rules_version(state)


def find_task(state: ReadableStore, task: bytes) -> TaskRecord | None:
    return OPEN_TASKS.get(state, task) or CLOSED_TASKS.get(state, task)


def list_coins(state: ReadableStore, owner: bytes) -> Iterator[tuple[OutPoint, Coin]]:
    for key, coin in COINS.items(state, owner):
        yield OutPoint(key[:32], int.from_bytes(key[32:], "big")), coin
