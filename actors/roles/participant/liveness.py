"""A worker's sense of who is there: heartbeats, probes, and pausing when most are out of reach."""

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.link import ChainLink
from chain.crypto.threshold import compute_threshold
from chain.ledger.rules.tasks.pausing import has_majority, list_considering
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import ConsiderPause, ConsiderResume, Pause, Resume
from chain.task.spec.assignment import Assignment
from chain.task.spec.time_limits import scale_time_limits


class Liveness:
    """Tracks when a worker last heard from the others in one task, and answers their probes.

    It relays pings for the paper's "Offline detection". When most workers are out of reach, it votes to pause
    the task instead ("DOS attacks"), so that nobody loses a stake to a fault of the network.
    """

    def __init__(self, context: Context, link: ChainLink, assignment: Assignment) -> None:
        self._context, self._link, self._session = context, link, assignment.session
        # How long a worker of this task may be silent. It says nothing while it computes.
        self.offline_ms = self._own_offline_ms = scale_time_limits(
            context.params, assignment.definition
        ).offline_ms
        self._heard_ms: dict[bytes, int] = {}
        self._askers: dict[bytes, set[bytes]] = {}
        self._acted_ms = context.now_ms
        self.progress_ms = context.now_ms
        # Silence counts from here. It moves up whenever the silence could be this node's own doing.
        self.calm_ms = context.now_ms

    def find_heard_ms(self, node: bytes) -> int:
        return self._heard_ms.get(node, 0)

    def receive(self, task: TaskRecord, sender: bytes, message: wire.InSession) -> None:
        context = self._context
        if task.is_standing or not task.is_party(sender):
            return
        self._heard_ms[sender] = context.now_ms
        if isinstance(message, wire.Ping):
            context.send([sender], wire.Pong(self._session))
        elif isinstance(message, wire.PingRequest) and task.is_party(message.target):
            self._askers.setdefault(message.target, set()).add(sender)
            context.send([message.target], wire.Ping(self._session))
        elif isinstance(message, wire.Pong):
            context.send(sorted(self._askers.pop(sender, ())), wire.PingReport(self._session, sender))

    def is_cut_off(self, task: TaskRecord) -> bool:
        """The task has stopped, and too few can be heard for that to be any one node's fault."""
        context = self._context
        since_ms = context.now_ms - self.offline_ms // 2
        if self.progress_ms > since_ms and not task.is_paused:
            return False
        workers, supervisors = task.list_workers(), task.list_seated("supervisor")
        heard = {node for node in workers if node == context.node or self.find_heard_ms(node) > since_ms}
        has_quorum = len(heard.intersection(supervisors)) >= compute_threshold(task.supervisors)
        return 2 * len(heard) <= len(workers) or not has_quorum

    def follow(self, task: TaskRecord, clock_ms: int, wants_in: bool) -> None:
        context, params = self._context, self._context.params
        self.offline_ms = self._own_offline_ms + self._find_allowance_ms(task)
        has_slept = context.now_ms - self._acted_ms > self.offline_ms // 2
        self._acted_ms = context.now_ms
        if task.is_standing or task.phase != "training" or has_slept:
            self.progress_ms = self.calm_ms = context.now_ms
            return
        is_stalled = context.now_ms - self.progress_ms > params.probe_ms
        if (is_stalled or wants_in or task.is_paused) and context.throttle(
            ("beat", self._session), params.probe_ms // 2
        ):
            context.send(task.list_workers(), wire.Heartbeat(self._session, wants_in))
        is_cut_off = self.is_cut_off(task)
        if is_cut_off or task.is_paused:
            self.calm_ms = context.now_ms
        if is_cut_off != task.is_paused and context.node in task.list_workers():
            self._ask_to_switch(task, clock_ms)

    def _find_allowance_ms(self, task: TaskRecord) -> int:
        """More time for miners who also train a graph in another task, and are silent in both meanwhile."""
        params, view = self._context.params, self._link.view
        return sum(
            scale_time_limits(params, other.definition).offline_ms - params.offline_ms
            for other in (view.tasks if view else ())
            if other.phase == "training"
            and other.id != task.id
            and other.terms.definition.config.graph_model
            and set(other.list_seated("miner")).intersection(task.list_seated("miner"))
        )

    def _ask_to_switch(self, task: TaskRecord, clock_ms: int) -> None:
        context, params = self._context, self._context.params
        if has_majority(params, task, clock_ms):
            self._link.post((Resume if task.is_paused else Pause)(task.id, task.pauses))
        elif context.node not in list_considering(params, task, clock_ms):
            self._link.post(
                (ConsiderResume if task.is_paused else ConsiderPause)(task.id, task.pauses, clock_ms)
            )
