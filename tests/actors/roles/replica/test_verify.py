"""verify_chain on honest and on tampered stores."""

import pytest
from msgspec.structs import astuple, replace

from actors.roles.replica.chain_store import BLOCKS, CHANGES, GENESIS
from actors.roles.replica.verify import hash_state, verify_chain
from actors.simulator.disk import MemoryStore
from chain.codec import encode
from chain.errors import Invalid, Reason
from chain.ledger.state.tables import COINS, HEAD
from chain.ledger.types.records import Coin
from chain.params import COIN
from chain.storage import Overlay
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger import steps
from tests.chain.ledger.cast import BOB
from tests.chain.ledger.kit import find_reason


@pytest.fixture(scope="module")
def stored():
    chain, _ = steps.bring_task_to("keying", tickets=2)
    return chain, Bench.following(chain).disk


def test_every_coin_is_accounted_for(stored):
    chain, disk = stored
    report = verify_chain(disk)
    assert (report.height, report.tip, report.state_hash) == (4, chain.head.tip.hash, hash_state(chain.state))
    assert (report.transactions["JOIN_TASK"], report.transactions["COINBASE"]) == (6, 4)
    assert report.accounts.supply_atoms == (32_000_000 + 18 * 10_000 + 4 * 50 - 5) * COIN
    assert (report.accounts.ticket_atoms, report.accounts.task_atoms) == (120 * COIN, 155 * COIN)


def rewrite(height, change):
    def tamper(chain, store):
        verified = chain.blocks[height - 1]
        BLOCKS.put(store, verified.block.hash, change(verified))

    return tamper


def drop_last_transaction(verified):
    return replace(verified, block=replace(verified.block, transactions=verified.block.transactions[:-1]))


def forge_last_reveal(verified):
    return replace(
        verified, approval=(*verified.approval[:-1], replace(verified.approval[-1], signature=bytes(65)))
    )


def raise_supply(chain, store):
    HEAD.put(store, b"", replace(chain.head, supply_atoms=chain.head.supply_atoms + 1))


TAMPERINGS = {
    "a coin added": (lambda _, store: COINS.put(store, BOB.node + bytes(34), Coin(1)), Reason.BAD_STATE),
    "a coin removed": (lambda _, store: COINS.delete(store, next(COINS.items(store))[0]), Reason.BAD_STATE),
    "the supply raised": (raise_supply, Reason.BAD_STATE),
    "a transaction removed": (rewrite(2, drop_last_transaction), Reason.BAD_MERKLE_ROOT),
    "the tip unverified": (rewrite(4, lambda it: replace(it, approval=())), Reason.TOO_FEW_APPROVALS),
    "a reveal forged": (rewrite(4, forge_last_reveal), Reason.BAD_SIGNATURE),
    "a block garbled": (rewrite(1, lambda it: b"junk"), Reason.MALFORMED),
    "a block removed": (lambda chain, store: BLOCKS.delete(store, chain.head.tip.hash), Reason.UNKNOWN_BLOCK),
    "undo data emptied": (lambda chain, store: CHANGES.put(store, chain.head.tip.hash, ()), Reason.BAD_STATE),
    "the head removed": (lambda _, store: HEAD.delete(store, b""), Reason.UNKNOWN_BLOCK),
    "genesis changed": (
        lambda chain, store: GENESIS.put(store, b"", replace(chain.genesis, time_ms=0)),
        Reason.BAD_SIGNATURE,
    ),
}


@pytest.mark.parametrize(("tamper", "reason"), TAMPERINGS.values(), ids=TAMPERINGS)
def test_a_tampered_store(stored, tamper, reason):
    chain, store = stored[0], Overlay(stored[1])
    tamper(chain, store)
    assert find_reason(verify_chain, store) is reason


def test_a_failure_names_the_block_or_the_version(stored):
    chain, store = stored[0], Overlay(stored[1])
    rewrite(2, drop_last_transaction)(chain, store)
    with pytest.raises(Invalid, match="^bad merkle root: block 2$"):
        verify_chain(store)
    store.writes[GENESIS.prefix] = encode((2, *astuple(chain.genesis)[1:], "more"))
    with pytest.raises(Invalid, match="genesis block has format version 2"):
        verify_chain(store)
    with pytest.raises(Invalid, match="the store holds no chain"):
        verify_chain(MemoryStore())
