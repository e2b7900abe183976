"""Spreading transactions and blocks between sites: announce what was checked, and fetch what is new.

Neighbours are strangers, unlike the site's own replicas. So nothing of theirs is passed on before the ledger
has accepted it, and nothing that they offer is taken for nothing.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from actors.core import wire
from actors.core.context import Context
from actors.core.token_bucket import TokenBucket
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
_MAX_WANTED = 16_384
_MAX_SPARE_SOURCES = 4
_MAX_CREDITS = 256
# Each ID that a neighbour makes this replica ask for costs it 1, which it gets back if the item is good.
_CREDIT = 1_024
_CREDIT_PER_SECOND = 128
_BAD_BLOCK_COST = 64


def check_relay_policy(transaction: Transaction, size: int, fee_atoms: int) -> None:
    """What a payment from another site must offer, since every replica stores it and its coins for good.

    It is no rule of the ledger, so a block may hold any. One output may be dust, because change can be.
    """
    outputs = transaction.body.outputs
    least_atoms = max(MIN_FEE_ATOMS, _OUTPUT_FEE_ATOMS * len(outputs) + size // _BYTES_PER_FEE_ATOM)
    require(fee_atoms >= least_atoms, Reason.FEE_TOO_LOW, f"other sites want {least_atoms} atoms for it")
    is_dusty = sum(output.atoms < DUST_ATOMS for output in outputs) > 1
    require(not is_dusty, Reason.BAD_AMOUNT, f"other sites take no amounts under {DUST_ATOMS} atoms")


def _find_id(item: wire.Item) -> bytes | None:
    match item:
        case wire.Submit(transactions):
            return transactions[0].id if len(transactions) == 1 else None
        case wire.NewBlock(claim):
            return claim.body.header.hash
        case wire.UpgradeApproval(vote):
            return vote.id


@dataclass
class _Wanted:
    """An item that was asked for."""

    # None once it has answered.
    source: bytes | None
    until_ms: int
    # Others who have announced it. Each does so only once, so without them the first could suppress it.
    spares: list[bytes]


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
        # In the order of their deadlines.
        self._wanted: OrderedDict[bytes, _Wanted] = OrderedDict()
        self._credits: OrderedDict[bytes, TokenBucket] = OrderedDict()
        # Keys cost nothing, so new credits are rationed too.
        self._new_credits = TokenBucket(1, 64)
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

    def _find_credit(self, sender: bytes) -> TokenBucket | None:
        if sender in self._credits:
            self._credits.move_to_end(sender)
        elif self._new_credits.take(self._context.now_ms):
            self._credits[sender] = TokenBucket(_CREDIT_PER_SECOND, _CREDIT)
            if len(self._credits) > _MAX_CREDITS:
                self._credits.popitem(last=False)
        return self._credits.get(sender)

    def _make_deadline(self) -> int:
        return self._context.now_ms + self._context.params.probe_ms

    def take_inventory(self, sender: bytes, ids: Iterable[bytes]) -> None:
        credit, now_ms, asked = self._find_credit(sender), self._context.now_ms, []
        for item_id in ids:
            if credit is None or not credit.has(now_ms, 1):
                break
            if wanted := self._wanted.get(item_id):
                if sender not in (wanted.source, *wanted.spares) and len(wanted.spares) < _MAX_SPARE_SOURCES:
                    wanted.spares.append(sender)
            elif len(self._wanted) < _MAX_WANTED and not self._has_item(item_id):
                credit.take(now_ms)
                self._wanted[item_id] = _Wanted(sender, self._make_deadline(), [])
                asked.append(item_id)
        if asked:
            self._context.send([sender], wire.WantItems(tuple(asked)))

    def sift(self, sender: bytes, items: Iterable[wire.Item]) -> Iterator[tuple[bytes, wire.Item]]:
        """Those that the sender was asked for, with their IDs, while its credit lasts. Settle each."""
        credit = self._credits.get(sender)
        for item in items:
            item_id = _find_id(item) or b""
            wanted = self._wanted.get(item_id)
            if wanted and wanted.source == sender and credit and credit.has(self._context.now_ms, 0):
                wanted.source = None
                yield item_id, item

    def settle(self, sender: bytes, item_id: bytes, item: wire.Item) -> None:
        if self._has_item(item_id):
            del self._wanted[item_id]
            self._credits[sender].charge(-1)
        elif isinstance(item, wire.NewBlock):
            self._credits[sender].charge(_BAD_BLOCK_COST)

    def serve(self, asker: bytes, ids: Iterable[bytes]) -> None:
        items, size = list[wire.Item](), 0
        for item, item_bytes in filter(None, map(self._items.get, dict.fromkeys(ids))):
            if size < _ANSWER_BYTES:
                items.append(item)
                size += item_bytes
        if items:
            self._context.send([asker], wire.Items(tuple(items)))

    def _ask_spares(self) -> None:
        """For items that were withheld, or false, or came too early."""
        again: defaultdict[bytes, list[bytes]] = defaultdict(list)
        while self._wanted and self._context.has_reached(next(iter(self._wanted.values())).until_ms):
            item_id, wanted = self._wanted.popitem(last=False)
            if wanted.spares and not self._has_item(item_id):
                again[wanted.spares[0]].append(item_id)
                self._wanted[item_id] = _Wanted(wanted.spares[0], self._make_deadline(), wanted.spares[1:])
        for source, ids in again.items():
            for start in range(0, len(ids), wire.MAX_ITEMS):
                self._context.send([source], wire.WantItems(tuple(ids[start : start + wire.MAX_ITEMS])))

    def act(self) -> None:
        self._ask_spares()
        if self._fresh and self._context.has_reached(self._next_batch_ms):
            ids, self._next_batch_ms = tuple(self._fresh), self._context.now_ms + _BATCH_MS
            self._context.send(self.neighbours, wire.Inventory(ids[: wire.MAX_ITEMS]))
            self._fresh = dict.fromkeys(ids[wire.MAX_ITEMS :])
            self._context.wake_at(self._next_batch_ms)
