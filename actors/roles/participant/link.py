"""A role's link to the chain: it follows one replica, as a wallet follows its full node."""

from collections.abc import Sequence

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import IDLE_SLOWDOWN, Context, is_idle
from actors.core.patches import apply_patch
from chain.crypto.hashes import as_number
from chain.errors import UpgradeNeededError
from chain.ledger.transition import is_better_chain
from chain.ledger.types.transactions import Output, Payload, Transaction, TransactionBody

_FOLLOW_INTERVAL_MS = 1_000
_SILENT_FOLLOWS = 3


class ChainLink:
    """Keeps the latest view from one replica, and sends this node's transactions to it.

    It takes that replica's word for the ledger, and turns to another if that one falls silent or behind.
    """

    def __init__(self, context: Context, is_miner: bool) -> None:
        self._context, self.is_miner = context, is_miner
        self._replicas = context.setup.replicas
        self._turn_to(self._replicas[as_number(context.node) % len(self._replicas)])
        self.view: wire.View | None = None
        self.has_news = False
        self.watched: tuple[bytes, ...] = ()
        self.repost_ms = min(2 * context.params.block_interval_ms, 30_000)

    def _turn_to(self, replica: bytes) -> None:
        self.replica = replica
        self._unanswered = 0
        self._view_is_own = False

    def receive(self, sender: bytes, message: wire.View | wire.Tip) -> None:
        view, version = self.view, self._context.rules.version
        if sender != self.replica:
            # A replica that is cut off from its peers still answers, but falls behind them.
            if sender in self._replicas and view and message.head.tip.height > view.head.tip.height + 2:
                self._turn_to(sender)
            return
        if isinstance(message, wire.View) and message.rules_version != version:
            if message.rules_version > version:
                raise UpgradeNeededError(message.rules_version, version)
            return  # A replica with older rules counts as silent, so that this role turns to another.
        self._unanswered = 0
        is_late = view is not None and self._view_is_own and is_better_chain(view.head, message.head)
        # A replica leaves a heavier fork for one that is final.
        is_final = view is not None and message.head.checkpoint_height > view.head.checkpoint_height
        if isinstance(message, wire.View) and (is_final or not is_late):
            self._take_view(message)

    def _take_view(self, view: wire.View) -> None:
        known = {task.id: task for task in self.view.tasks} if self.view and view.patches else {}
        patched = [apply_patch(known.get(patch.task), patch) for patch in view.patches]
        if None in patched:
            self._context.send([self.replica], wire.Follow(None, self.watched, self.is_miner))
            return
        tasks = sorted((*view.tasks, *filter(None, patched)), key=lambda task: task.id)
        self.view, self.has_news, self._view_is_own = (
            replace(view, tasks=tuple(tasks), patches=()),
            True,
            True,
        )

    def act(self) -> None:
        context = self._context
        is_resting = self.view is not None and not self._unanswered and is_idle(context, self.view.head)
        interval_ms = _FOLLOW_INTERVAL_MS * (IDLE_SLOWDOWN if is_resting else 1)
        attempt = context.throttle(("follow", self.replica, self.watched), interval_ms)
        if not attempt:
            return
        place = self._replicas.index(self.replica)
        if self._unanswered >= _SILENT_FOLLOWS:
            self._turn_to(self._replicas[(place + 1) % len(self._replicas)])
        self._unanswered += 1
        tip = self.view.head.tip.hash if self.view and self._view_is_own and attempt > 2 else None
        context.send([self.replica], wire.Follow(tip, self.watched, self.is_miner))
        if attempt % 4 == 0:
            context.send([self._replicas[(place + attempt // 4) % len(self._replicas)]], wire.WantTip())

    def post(self, payload: Payload, outputs: tuple[Output, ...] = ()) -> None:
        """Sign and send a transaction without inputs, such as a duty.

        Call this for as long as the chain lacks it. Repeats are paced here.
        """
        body = TransactionBody(payload, outputs=outputs)
        if attempt := self._context.throttle(body, self.repost_ms):
            self.submit([self._context.sign(body)], attempt)

    def submit(self, transactions: Sequence[Transaction], attempt: int = 1) -> None:
        """Send to this node's own replica, or on a retry to all, in case that one is at fault."""
        self._context.send(
            [self.replica] if attempt == 1 else self._replicas, wire.Submit(tuple(transactions))
        )
