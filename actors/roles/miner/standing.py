"""When a term of the standing task trains. Its work is of no use, so it gives way to all who can mine."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.link import ChainLink
from chain.ledger.rules.claims import may_win_block
from chain.ledger.rules.difficulty import MAX_GAP_INTERVALS
from chain.ledger.rules.tasks.standing import find_lead, list_serving
from chain.ledger.types.task_record import TaskRecord
from chain.params import Params
from chain.task.spec.time_limits import scale_time_limits

# An older term steps in once a block has been wanted for this many intervals.
_FALLBACK_INTERVALS = 4


class StandingTurn:
    """Tells a miner of one term whether to train now."""

    def __init__(self, context: Context, link: ChainLink, task_id: bytes) -> None:
        self._context, self._link, self._task_id = context, link, task_id
        # The tip on which a block is wanted, and since when.
        self._wanted = (b"", 0)

    def has_come(self, template: wire.Template | None) -> bool:
        context, view = self._context, self._link.view
        if view is None or template is None or not self._is_block_wanted(view, template):
            return False
        serving = [term.id for term in list_serving(view.tasks)]
        if self._task_id not in serving:
            return False
        # The newest term takes over by winning a block. Until it has, the one that mined last goes on too.
        if self._task_id in (serving[-1], find_lead(view.tasks).id):
            return True
        if self._wanted[0] != view.head.tip.hash:
            self._wanted = (view.head.tip.hash, context.now_ms)
        return context.has_reached(self._wanted[1] + _FALLBACK_INTERVALS * context.params.block_interval_ms)

    def _is_block_wanted(self, view: wire.View, template: wire.Template) -> bool:
        """It gives way to clients' tasks, unless they fail to bring a block."""
        context, params = self._context, self._context.params
        if params.standing_rests_when_idle and not template.is_wanted:
            return False
        if params.standing_rests_when_idle and template.only_keeps_time:
            # The chain's clock keeps up with blocks this far apart, and the awaited work gets the CPU.
            rest_ms = (MAX_GAP_INTERVALS - 2) * params.block_interval_ms + params.block_interval_ms // 2
            if not context.has_reached(view.head.tip.time_ms + rest_ms):
                return False
        intervals_ms = [
            _find_block_interval_ms(params, view, it)
            for it in view.tasks
            if it.phase == "training"
            and not (it.is_standing or it.is_paused or it.id in template.ended_tasks)
            and may_win_block(it)
        ]
        return not intervals_ms or context.has_reached(view.head.tip.time_ms + 2 * min(intervals_ms))


def _find_block_interval_ms(params: Params, view: wire.View, task: TaskRecord) -> int:
    """How long a block of a client's task is worth waiting for.

    A graph gets its longer interval only while the chain shows that it trains. The chain's clock hardly moves
    between late blocks, so waiting for a dead task would also put off the timeout that ends it. Nor does it
    get that interval while a task is seating workers, which takes several blocks.
    """
    has_news = view.head.clock_ms - task.progress_ms <= MAX_GAP_INTERVALS * params.block_interval_ms
    is_alive = view.head.tip.is_from_client_task or (task.history is not None and has_news)
    is_worth = is_alive and not any(other.draw or other.dkg_round for other in view.tasks)
    return scale_time_limits(params, task.definition if is_worth else None).client_block_interval_ms
