"""Validating a stored chain again from its genesis block."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain as concatenate

import msgspec

from actors.roles.replica.candidates import PendingBlock
from actors.roles.replica.chain_store import CHANGES, FINAL_HEIGHT, read_active_block, read_genesis
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.genesis import make_genesis_state
from chain.ledger.state.accounts import Accounts, compute_accounts
from chain.ledger.state.ledger import Rulebook
from chain.ledger.state.tables import HEAD, LEDGER_TABLES, read_head
from chain.ledger.types.genesis import Genesis
from chain.ledger.versions import RULEBOOK
from chain.storage import Change, ReadableStore


@dataclass(frozen=True)
class ChainReport:
    """What `verify_chain` found in a valid chain. `transactions` counts them by type."""

    height: int
    tip: bytes
    state_hash: bytes
    transactions: Counter[str]
    accounts: Accounts


class _RebuiltState:
    """The ledger's state in memory, as the blocks are applied again.

    Each table is kept apart, so that scanning a small one does not slow down as the coins and blocks grow.
    """

    def __init__(self, genesis: Genesis) -> None:
        self._tables: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        self.redo(make_genesis_state(genesis).list_changes())

    def get(self, key: bytes) -> bytes | None:
        return self._tables[key[0]].get(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        return iter(sorted(item for item in self._tables[prefix[0]].items() if item[0].startswith(prefix)))

    def redo(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if change.after is None:
                del self._tables[change.key[0]][change.key]
            else:
                self._tables[change.key[0]][change.key] = change.after


def hash_state(state: ReadableStore) -> bytes:
    digest = b""
    for key, value in concatenate.from_iterable(state.scan(table.prefix) for table in LEDGER_TABLES):
        digest = hash_of("state", digest, key, value)
    return digest


def verify_chain(store: ReadableStore, rulebook: Rulebook = RULEBOOK) -> ChainReport:
    """Every rule is applied again, and the state that results must be the stored one, byte for byte."""
    try:
        return _verify(rulebook, store)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Invalid(Reason.MALFORMED, f"the store is damaged: {error}") from None


def _verify(rulebook: Rulebook, store: ReadableStore) -> ChainReport:
    genesis, head = read_genesis(store), HEAD.get(store, b"")
    if genesis is None or head is None:
        raise Invalid(Reason.UNKNOWN_BLOCK, "the store holds no chain")
    state, transactions = _RebuiltState(genesis), Counter[str]()
    for height in range(1, head.tip.height + 1):
        try:
            pending = _verify_block(rulebook, genesis, store, state, height)
        except Invalid as error:
            raise Invalid(error.reason, f"block {height}. {error.detail}".rstrip(". ")) from None
        state.redo(pending.changes)
        transactions.update(str(it.body.payload.__struct_config__.tag) for it in pending.block.transactions)
    state_hash, accounts, tip = hash_state(state), compute_accounts(state), read_head(state).tip
    require(state_hash == hash_state(store), Reason.BAD_STATE, "the stored state is not what the blocks give")
    require(accounts.is_balanced, Reason.UNBALANCED)
    return ChainReport(tip.height, tip.hash, state_hash, transactions, accounts)


def _verify_block(
    rulebook: Rulebook, genesis: Genesis, store: ReadableStore, state: ReadableStore, height: int
) -> PendingBlock:
    stored = read_active_block(store, height, rulebook)
    if stored is None:
        raise Invalid(Reason.UNKNOWN_BLOCK, "It is missing")
    pending = PendingBlock(rulebook, genesis, state, stored.block)
    for transaction in stored.approval:
        pending.add_verification(transaction)
    require(pending.verification.is_approved, Reason.TOO_FEW_APPROVALS)
    if height > (FINAL_HEIGHT.get(store, b"") or 0):
        is_intact = CHANGES.get(store, stored.block.hash) == pending.changes
        require(is_intact, Reason.BAD_STATE, "Its undo data is not what it gives")
    return pending
