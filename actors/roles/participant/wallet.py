"""Choosing coins, and seeing payments through to the chain."""

from collections.abc import Sequence

from actors.core.context import Context
from actors.core.wire import MAX_VIEW_COINS, View
from actors.roles.participant.link import ChainLink
from chain.codec import decode, encode
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.ledger.types.records import Coin
from chain.ledger.types.transactions import (
    MAX_INPUTS,
    OutPoint,
    Output,
    Payload,
    Transaction,
    TransactionBody,
    Transfer,
)
from chain.storage import Table

FEE_ATOMS = 10_000
# Verifiers earn a coin with every block. Beyond this many, small ones are merged.
_TIDY_COINS = 96
_KEPT_COINS = 16

_PENDING = Table(b"W", Signed[TransactionBody])


def select_coins(coins: Sequence[tuple[OutPoint, Coin]], atoms: int) -> list[tuple[OutPoint, Coin]] | None:
    """The smallest coin that is enough, or else the fewest that are."""
    ascending = sorted(coins, key=lambda item: item[1].atoms)
    if single := next((item for item in ascending if item[1].atoms >= atoms), None):
        return [single]
    chosen: list[tuple[OutPoint, Coin]] = []
    while ascending and atoms > 0 and len(chosen) < MAX_INPUTS:
        chosen.append(ascending.pop())
        atoms -= chosen[-1][1].atoms
    return chosen if atoms <= 0 else None


def _is_beyond(view: View, outpoint: OutPoint) -> bool:
    """A full view lists only the first coins, so it cannot show that a later one is gone."""
    if len(view.coins) < MAX_VIEW_COINS:
        return False
    last = view.coins[-1][0]
    return (outpoint.transaction, outpoint.index) > (last.transaction, last.index)


class NodeWallet:
    """A node's payments. It sets aside the coins of each one, and sends it again until the chain has it."""

    def __init__(self, context: Context, link: ChainLink) -> None:
        self._context, self._link = context, link
        self.pending = {transaction.id: transaction for transaction in _PENDING.values(context.store)}

    def list_spendable(self, view: View) -> list[tuple[OutPoint, Coin]]:
        reserved = {outpoint for transaction in self.pending.values() for outpoint in transaction.body.inputs}
        mature = (item for item in view.coins if item[1].spendable_height <= view.head.tip.height + 1)
        return [item for item in mature if item[0] not in reserved]

    def pay(
        self,
        view: View,
        payload: Payload,
        locked_atoms: int = 0,
        outputs: tuple[Output, ...] = (),
        fee_atoms: int = FEE_ATOMS,
    ) -> Transaction | None:
        """Make and send a payment, or return None if the spendable coins are not enough.

        `locked_atoms` is what the payload itself takes, such as a stake or a task's fee.
        """
        is_sound = fee_atoms >= 0 and all(output.atoms > 0 for output in outputs)
        require(is_sound, Reason.BAD_AMOUNT, "an amount must be positive, and a fee not negative")
        atoms = locked_atoms + sum(output.atoms for output in outputs) + fee_atoms
        coins = select_coins(self.list_spendable(view), atoms)
        return self._spend(payload, coins, atoms, outputs) if coins else None

    def _spend(
        self,
        payload: Payload,
        coins: Sequence[tuple[OutPoint, Coin]],
        atoms: int,
        outputs: tuple[Output, ...],
    ) -> Transaction:
        change_atoms = sum(coin.atoms for _, coin in coins) - atoms
        outputs += (Output(self._context.node, change_atoms),) if change_atoms else ()
        body = TransactionBody(payload, tuple(outpoint for outpoint, _ in coins), outputs)
        # One that no replica can parse would get no refusal, and would hold its coins for ever.
        transaction = self._context.sign(decode(TransactionBody, encode(body)))
        self.track(transaction)
        return transaction

    def track(self, transaction: Transaction) -> None:
        self.pending[transaction.id] = transaction
        _PENDING.put(self._context.store, transaction.id, transaction)
        self._post(transaction)

    def release(self, transaction_id: bytes) -> None:
        if self.pending.pop(transaction_id, None):
            _PENDING.delete(self._context.store, transaction_id)

    def follow(self, view: View) -> None:
        """Send each payment until one of its coins is gone, whether to it or to another transaction."""
        held = {outpoint for outpoint, _ in view.coins} if self.pending else set()
        for transaction in list(self.pending.values()):
            if all(outpoint in held or _is_beyond(view, outpoint) for outpoint in transaction.body.inputs):
                self._post(transaction)
            else:
                self.release(transaction.id)
        if len(view.coins) > _TIDY_COINS and not self.pending:
            small = sorted(self.list_spendable(view), key=lambda item: item[1].atoms)[:-_KEPT_COINS]
            if len(small) > _KEPT_COINS and sum(coin.atoms for _, coin in small) > FEE_ATOMS:
                self._spend(Transfer(), small, FEE_ATOMS, ())

    def _post(self, transaction: Transaction) -> None:
        if attempt := self._context.throttle(transaction.id, self._link.repost_ms):
            self._link.submit([transaction], attempt)
