"""Spending and creating coins, which are unspent outputs as in Bitcoin."""

from chain.errors import Invalid, Reason, require
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import COINS, coin_key
from chain.ledger.types.records import Coin
from chain.ledger.types.transactions import OutPoint, Transaction
from chain.params import MAX_ATOMS


def spend_inputs(ledger: Ledger, transaction: Transaction) -> int:
    inputs, atoms = transaction.body.inputs, 0
    require(len(inputs) < 2 or len(set(inputs)) == len(inputs), Reason.DUPLICATE_INPUT)
    for outpoint in inputs:
        # Coins are filed under their owner, so this lookup is also the check that the signer owns the coin.
        key = coin_key(transaction.signer, outpoint)
        coin = COINS.get(ledger.state, key)
        if coin is None:
            raise Invalid(
                Reason.DOUBLE_SPEND if ledger.has_deleted(COINS.prefix + key) else Reason.UNKNOWN_INPUT
            )
        require(ledger.height >= coin.spendable_height, Reason.IMMATURE_SPEND)
        COINS.delete(ledger.state, key)
        atoms += coin.atoms
    return atoms


def create_outputs(ledger: Ledger, transaction: Transaction, spendable_height: int = 0) -> int:
    atoms = 0
    for index, output in enumerate(transaction.body.outputs):
        require(0 < output.atoms <= MAX_ATOMS, Reason.BAD_AMOUNT)
        key = coin_key(output.owner, OutPoint(transaction.id, index))
        COINS.put(ledger.state, key, Coin(output.atoms, spendable_height))
        atoms += output.atoms
    require(atoms <= MAX_ATOMS, Reason.BAD_AMOUNT)
    return atoms
