"""Validating a stored chain again from its genesis block."""

from collections import Counter
from dataclasses import dataclass
from itertools import chain as concatenate

from actors.replica.candidates import PendingBlock
from actors.replica.chain_store import GENESIS, read_active_block
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.accounts import Accounts, compute_accounts
from chain.ledger.genesis import make_genesis_state
from chain.ledger.state import LEDGER_TABLES, Source, read_head


@dataclass(frozen=True)
class ChainReport:
    height: int
    tip: bytes
    state_hash: bytes
    transactions: Counter[str]
    accounts: Accounts


def hash_state(state: Source) -> bytes:
    digest = b""
    for key, value in concatenate.from_iterable(state.scan(table.prefix) for table in LEDGER_TABLES):
        digest = hash_of("state", digest, key, value)
    return digest


def verify_chain(store: Source) -> ChainReport:
    """Every rule is applied again, and the state that results must be the stored one, byte for byte."""
    genesis = GENESIS.get(store, b"")
    if genesis is None:
        raise Invalid(Reason.UNKNOWN_BLOCK, "the store has no genesis block")
    state, transactions = make_genesis_state(genesis), Counter[str]()
    for height in range(1, read_head(store).tip.height + 1):
        stored = read_active_block(store, height)
        if stored is None:
            raise Invalid(Reason.UNKNOWN_BLOCK, f"block {height} is missing")
        try:
            pending = PendingBlock(genesis, state, stored.block)
            pending.add_verifications(stored.approval)
            pending.to_verified()
        except Invalid as error:
            raise Invalid(error.reason, f"block {height}. {error.detail}".rstrip(". ")) from None
        state.redo(pending.changes)
        for change in pending.changes:
            if change.after is None:
                del state.writes[change.key]
        transactions.update(str(it.body.payload.__struct_config__.tag) for it in stored.block.transactions)
    state_hash, accounts, tip = hash_state(state), compute_accounts(state), read_head(state).tip
    require(state_hash == hash_state(store), Reason.BAD_STATE, "the stored state is not what the blocks give")
    require(accounts.is_balanced, Reason.UNBALANCED)
    return ChainReport(tip.height, tip.hash, state_hash, transactions, accounts)
