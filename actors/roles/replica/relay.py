"""Spreading transactions and blocks between sites: announce what was checked, and fetch what is new.

Neighbours are strangers, unlike the site's own replicas. So nothing of theirs is passed on before the ledger
has accepted it, and nothing that they offer is taken for nothing.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable

from actors.core import wire
from actors.core.context import Context
from chain.codec import encode
from chain.errors import Reason, require
from chain.ledger.types.transactions import Transaction

# A gateway repeats `Neighbours`, and turns to another replica if this one fails.
LEASE_MS = 15_000
MIN_FEE_ATOMS = 1_000
DUST_ATOMS = 10_000
_OUTPUT_FEE_ATOMS = 100
_BYTES_PER_FEE_ATOM = 8
_BATCH_MS = 25
_KEPT_BYTES = 16 << 20
_ANSWER_BYTES = 2 << 20
_REMEMBERED_IDS = 65_536


def check_relay_policy(transaction: Transaction, size: int, fee_atoms: int) -> None:
    """What a payment from another site must offer, since every replica stores it and its coins for good.

    It is no rule of the ledger, so a block may hold any. One output may be dust, because change can be.
    """
    outputs = transaction.body.outputs
    least_atoms = max(MIN_FEE_ATOMS, _OUTPUT_FEE_ATOMS * len(outputs) + size // _BYTES_PER_FEE_ATOM)
    require(fee_atoms >= least_atoms, Reason.FEE_TOO_LOW, f"other sites want {least_atoms} atoms for it")
    is_dusty = sum(output.atoms < DUST_ATOMS for output in outputs) > 1
    require(not is_dusty, Reason.BAD_AMOUNT, f"other sites take no amounts under {DUST_ATOMS} atoms")


class Relay:
    """The items that this replica can hand to its neighbours, and those that it has asked them for."""

    def __init__(self, context: Context, has_item: Callable[[bytes], bool]) -> None:
        self._context, self._has_item = context, has_item
        self._neighbours: tuple[bytes, ...] = ()
        self._until_ms = 0
        # With their sizes, oldest first.
        self._items: OrderedDict[bytes, tuple[wire.Item, int]] = OrderedDict()
        self._kept_bytes = 0
        self._fresh: dict[bytes, None] = {}
        self._asked_ms: OrderedDict[bytes, int] = OrderedDict()
        self._next_batch_ms = 0

    @property
    def neighbours(self) -> tuple[bytes, ...]:
        return self._neighbours if self._context.now_ms < self._until_ms else ()

    def take_neighbours(self, sites: tuple[bytes, ...]) -> list[bytes]:
        """Returns those that are new."""
        new = [site for site in sites if site not in self.neighbours]
        self._neighbours, self._until_ms = sites, self._context.now_ms + LEASE_MS
        return new

    def offer(self, item_id: bytes, item: wire.Item) -> None:
        """Announce an item that this replica has accepted. Call it again to announce it again."""
        if not self.neighbours:
            return
        self._fresh[item_id] = None
        if item_id not in self._items:
            self._items[item_id] = (item, len(encode(item)))
            self._kept_bytes += self._items[item_id][1]
        while self._kept_bytes > _KEPT_BYTES:
            self._kept_bytes -= self._items.popitem(last=False)[1][1]

    def offer_transactions(self, transactions: Iterable[Transaction]) -> None:
        for transaction in transactions if self.neighbours else ():
            self.offer(transaction.id, wire.Submit((transaction,)))

    def take_inventory(self, sender: bytes, ids: Iterable[bytes]) -> None:
        """An item is asked for again after a while, in case it came too early or was withheld."""
        now_ms = self._context.now_ms
        stale_ms = now_ms - self._context.params.probe_ms // 2
        new = (it for it in dict.fromkeys(ids) if self._asked_ms.get(it, 0) < stale_ms)
        if wanted := tuple(it for it in new if not self._has_item(it)):
            self._asked_ms.update(dict.fromkeys(wanted, now_ms))
            self._context.send([sender], wire.WantItems(wanted))
        while len(self._asked_ms) > _REMEMBERED_IDS:
            self._asked_ms.popitem(last=False)

    def serve(self, asker: bytes, ids: Iterable[bytes]) -> None:
        items, size = list[wire.Item](), 0
        for item, item_bytes in filter(None, map(self._items.get, dict.fromkeys(ids))):
            if size < _ANSWER_BYTES:
                items.append(item)
                size += item_bytes
        if items:
            self._context.send([asker], wire.Items(tuple(items)))

    def act(self) -> None:
        if self._fresh and self._context.has_reached(self._next_batch_ms):
            ids, self._next_batch_ms = tuple(self._fresh), self._context.now_ms + _BATCH_MS
            self._context.send(self.neighbours, wire.Inventory(ids[: wire.MAX_ITEMS]))
            self._fresh = dict.fromkeys(ids[wire.MAX_ITEMS :])
            self._context.wake_at(self._next_batch_ms)
