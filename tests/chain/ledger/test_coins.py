"""Transfers with one fault each, at the limit and one past it."""

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH, decode, encode
from chain.crypto.signed import Signed, sign
from chain.errors import Reason
from chain.ledger.transition import apply_transaction
from chain.ledger.types import transactions as tx
from chain.params import COIN, MAX_ATOMS
from tests.chain.crypto.malleation import mirror
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, MINERS, STRANGER
from tests.chain.ledger.kit import Chain, find_reason

HELD = 1_000_000 * COIN

AMOUNTS = {
    "the whole coin": ([HELD], None),
    "one atom more": ([HELD + 1], Reason.OVERSPENT),
    "one atom more in two outputs": ([HELD, 1], Reason.OVERSPENT),
    "all as a fee": ([], None),
    "one atom": ([1], None),
    "zero": ([0], Reason.BAD_AMOUNT),
    "negative, to balance an excess": ([HELD + 1, -1], Reason.BAD_AMOUNT),
    "the largest": ([MAX_ATOMS], Reason.OVERSPENT),
    "one past the largest": ([MAX_ATOMS + 1], Reason.BAD_AMOUNT),
    "a sum past the largest": ([MAX_ATOMS, 1], Reason.BAD_AMOUNT),
    "a sum that wraps 64 bits to one": ([MAX_ATOMS] * 18 + [2**64 - 18 * MAX_ATOMS + 1], Reason.BAD_AMOUNT),
}


def spend(chain, inputs, amounts, signer=ALICE):
    return chain.sign(signer, tx.Transfer(), inputs, [tx.Output(BOB.node, atoms) for atoms in amounts])


@pytest.mark.parametrize(("amounts", "reason"), AMOUNTS.values(), ids=AMOUNTS)
def test_amounts(chain, amounts, reason):
    assert chain.rejection(spend(chain, [chain.coins(ALICE)[0][0]], amounts)) is reason


@pytest.mark.parametrize(
    ("inputs", "amounts", "reason"),
    [
        (tx.MAX_INPUTS, [MAX_ATOMS] * tx.MAX_OUTPUTS, None),
        (tx.MAX_INPUTS + 1, [1], Reason.MALFORMED),
        (1, [1] * (tx.MAX_OUTPUTS + 1), Reason.MALFORMED),
        (1, [MAX_ATOMS + 1], Reason.MALFORMED),
        (1, [-1], Reason.MALFORMED),
    ],
)
def test_bounds_when_decoding(chain, inputs, amounts, reason):
    data = encode(spend(chain, [tx.OutPoint(ZERO_HASH, 0)] * inputs, amounts))
    assert find_reason(decode, Signed[tx.TransactionBody], data) is reason


def test_inputs(chain):
    own, others = chain.coins(ALICE)[0][0], chain.coins(CLIENT)[0][0]
    assert chain.rejection(spend(chain, [], [])) is Reason.NO_INPUTS
    assert chain.rejection(spend(chain, [tx.OutPoint(ZERO_HASH, 0)], [1])) is Reason.UNKNOWN_INPUT
    assert chain.rejection(spend(chain, [others], [1])) is Reason.UNKNOWN_INPUT
    assert chain.rejection(spend(chain, [own, own], [2 * HELD])) is Reason.DUPLICATE_INPUT


@pytest.mark.parametrize(("excess", "reason"), [(0, None), (1, Reason.OVERSPENT)])
def test_inputs_add_up(chain, excess, reason):
    two_coins = [outpoint for outpoint, _ in chain.coins(ALICE)[:2]]
    assert chain.rejection(spend(chain, two_coins, [2 * HELD + excess])) is reason


def test_a_transfer_moves_coins_once(chain):
    transfer = chain.transfer(ALICE, BOB, 7, fee=3)
    assert chain.rejection(transfer, transfer) is Reason.DOUBLE_SPEND
    chain.mine(transfer)
    assert (chain.balance(ALICE), chain.balance(BOB)) == (16 * HELD - 10, 7)
    assert chain.rejection(transfer) is Reason.UNKNOWN_INPUT


def test_a_coin_is_spent_in_the_block_that_makes_it_but_not_before(chain):
    parent = chain.transfer(ALICE, BOB, 7)
    child = chain.sign(BOB, tx.Transfer(), [tx.OutPoint(parent.id, 0)], [tx.Output(STRANGER.node, 7)])
    assert chain.rejection(chain.next_block(child, parent)) is Reason.UNKNOWN_INPUT
    chain.mine(parent, child)
    assert (chain.balance(BOB), chain.balance(STRANGER)) == (0, 7)


def test_a_wallet_finds_every_output_of_the_longest_transaction(chain):
    payment = spend(chain, [chain.coins(ALICE)[0][0]], [1] * tx.MAX_OUTPUTS)
    chain.mine(payment)
    assert [outpoint.index for outpoint, _ in chain.coins(BOB)] == list(range(tx.MAX_OUTPUTS))


def test_coinbase_maturity(chain):
    reward = spend(chain, [tx.OutPoint(chain.blocks[0].block.transactions[0].id, 0)], [1], MINERS[0])
    chain.mine_to(3)
    assert chain.rejection(reward) is Reason.IMMATURE_SPEND
    chain.mine_to(4)
    assert chain.rejection(reward) is None


def test_signatures(chain):
    honest = chain.transfer(ALICE, BOB, 7)
    assert chain.rejection(honest) is None
    forgeries = [
        replace(honest, signature=bytes(65)),
        replace(honest, signature=mirror(honest.signature)),
        replace(honest, body=chain.transfer(ALICE, STRANGER, 7).body),
        replace(sign(BOB, chain.network, honest.body), signer=ALICE.node),
        sign(ALICE, Chain("another").network, honest.body),
    ]
    assert [chain.rejection(forgery) for forgery in forgeries] == [Reason.BAD_SIGNATURE] * 5


def test_a_duty_moves_no_coins():
    chain, task = steps.bring_task_to("keying")
    deal = steps.list_deals(chain, task)[0].body.payload
    dealer = steps.WORKERS[3]
    assert chain.rejection(chain.sign(dealer, deal)) is None
    assert chain.rejection(chain.pay(dealer, deal, fee=1)) is Reason.DUTY_MOVES_COINS
    assert chain.rejection(chain.sign(dealer, deal, [chain.coins(dealer)[0][0]])) is Reason.DUTY_MOVES_COINS
    assert chain.rejection(chain.sign(dealer, deal, [], [tx.Output(BOB.node, 1)])) is Reason.DUTY_MOVES_COINS


def test_a_refused_attempt_leaves_no_trace(chain):
    ledger = chain.open_ledger()
    purchase = steps.buy(chain, ALICE, "miner")
    unpaid = chain.sign(ALICE, purchase.body.payload, purchase.body.inputs, [tx.Output(BOB.node, HELD)])
    assert find_reason(ledger.apply_atomically, apply_transaction, unpaid) is Reason.OVERSPENT
    assert (ledger.state.writes, ledger.tickets_bought, ledger.fee_atoms) == ({}, 0, 0)
    assert ledger.apply_atomically(apply_transaction, purchase) == 0
    assert find_reason(ledger.apply_atomically, apply_transaction, purchase) is Reason.DOUBLE_SPEND
