"""Validating a stored chain again from its genesis block, or from its base if it lacks old blocks."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain as concatenate

import msgspec

from actors.core.wire import Checkpoint
from actors.roles.replica.candidates import PendingBlock
from actors.roles.replica.chain_store import (
    CHANGES,
    FINAL_HEIGHT,
    has_active_block,
    read_active_block,
    read_block,
    read_first_height,
    read_genesis,
)
from actors.roles.replica.snapshots import BASE, HISTORY_TABLES, cut_pieces, open_snapshot
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.genesis import make_genesis_state
from chain.ledger.state.accounts import Accounts, compute_accounts
from chain.ledger.state.ledger import Rulebook
from chain.ledger.state.tables import BLOCK_INDEX, HEAD, LEDGER_TABLES, TASK_VERSIONS, read_head
from chain.ledger.types.block import compute_merkle_root
from chain.ledger.types.genesis import Genesis
from chain.ledger.versions import RULEBOOK
from chain.storage import Change, Overlay, ReadableStore


@dataclass(frozen=True)
class ChainReport:
    """What `verify_chain` found in a valid chain. `transactions` counts them by type."""

    height: int
    tip: bytes
    state_hash: bytes
    transactions: Counter[str]
    accounts: Accounts
    # The snapshot that was taken on trust, if the blocks were applied from there.
    base: Checkpoint | None = None

    @property
    def from_height(self) -> int:
        return self.base.height if self.base else 0


class _RebuiltState:
    """The ledger's state in memory, as the blocks are applied again.

    Each table is kept apart, so that scanning a small one does not slow down as the coins and blocks grow.
    """

    def __init__(self, start: Overlay) -> None:
        self._tables: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        self.redo(start.list_changes())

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
    base = BASE.get(store, b"")
    state = _RebuiltState(open_snapshot(store, base) if base else make_genesis_state(genesis))
    transactions = Counter[str]()
    for height in range(read_head(state).tip.height + 1, head.tip.height + 1):
        try:
            pending = _verify_block(rulebook, genesis, store, state, height)
        except Invalid as error:
            raise Invalid(error.reason, f"block {height}. {error.detail}".rstrip(". ")) from None
        state.redo(pending.changes)
        transactions.update(str(it.body.payload.__struct_config__.tag) for it in pending.block.transactions)
    state_hash, accounts, tip = hash_state(store), compute_accounts(state), read_head(state).tip
    is_same = _agrees_but_for_history(store, state) if base else state_hash == hash_state(state)
    require(is_same, Reason.BAD_STATE, "the stored state is not what the blocks give")
    if base:
        _check_old_blocks(rulebook, store, base)
    require(accounts.is_balanced, Reason.UNBALANCED)
    return ChainReport(tip.height, tip.hash, state_hash, transactions, accounts, base)


def _agrees_but_for_history(store: ReadableStore, state: ReadableStore) -> bool:
    """The store may have kept history from before its base."""
    rows = concatenate.from_iterable(state.scan(table.prefix) for table in HISTORY_TABLES)
    return cut_pieces(store)[0] == cut_pieces(state)[0] and all(store.get(key) == data for key, data in rows)


def _check_old_blocks(rulebook: Rulebook, store: ReadableStore, base: Checkpoint) -> None:
    """No rule can be applied to those kept from before the base, but damage shows in their hashes."""
    for height in range(read_first_height(store), base.height + 1):
        require(has_active_block(store, height), Reason.UNKNOWN_BLOCK, f"block {height}. It is missing")
    for _, entry in BLOCK_INDEX.items(store):
        if entry.height <= base.height and (stored := read_block(store, entry.hash, rulebook)):
            block = stored.block
            is_whole = compute_merkle_root(block.transactions) == block.header.zero_nonce.merkle_root
            require(
                is_whole and block.hash == entry.hash,
                Reason.BAD_STATE,
                f"block {entry.height}. It is damaged",
            )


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
        changes = CHANGES.get(store, stored.block.hash) or ()
        if BASE.get(store, b""):
            # An upgrade also marks the closed tasks from before the base, which the rebuilt state lacks.
            marked = {it.key for it in changes if it.key.startswith(TASK_VERSIONS.prefix)}
            marked -= {it.key for it in pending.changes}
            changes = tuple(it for it in changes if it.key not in marked)
        is_intact = changes == pending.changes
        require(is_intact, Reason.BAD_STATE, "Its undo data is not what it gives")
    return pending
