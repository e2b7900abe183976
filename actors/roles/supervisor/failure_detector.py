"""Finding absent workers, and voting them out and back in. It follows the paper's "Offline detection"."""

from dataclasses import dataclass, field

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.liveness import Liveness
from actors.roles.supervisor.recorder import Recorder
from chain.crypto.hashes import hash_of
from chain.ledger.types.task_record import TaskRecord
from chain.task.spec.assignment import Committee
from chain.task.spec.schedule import count_lead_steps

# A miner who answers pings, or has yet to load its data, gets this many times the usual patience.
_SLOW_FACTOR = 4


@dataclass
class Probe:
    """An attempt, still under way, to reach a worker that seems to be offline."""

    started_ms: int
    # Whether it answers a CHECK_NODE: another supervisor has done the indirect probe, and asks for this one's
    # own ping and vote.
    is_check: bool = False
    # The workers who report that they have heard from the target.
    witnesses: set[bytes] = field(default_factory=set)


class FailureDetector:
    """Watches a task's workers for silence, probes them as in SWIM, and moves that they be voted offline.

    It also moves the other changes of membership: a return or a recruit, an expulsion, and the switch to a
    new committee.
    """

    def __init__(self, context: Context, recorder: Recorder, liveness: Liveness) -> None:
        self._context, self._recorder, self._liveness = context, recorder, liveness
        self._probes: dict[bytes, Probe] = {}
        # Since when each miner's next message, given by its number, has been due.
        self._awaited: dict[tuple[bytes, int], int] = {}

    def receive(self, task: TaskRecord, sender: bytes, message: wire.InSession) -> None:
        committee, task_state = self._recorder.committee, self._recorder.history.task_state
        if committee is None:
            return
        if isinstance(message, wire.PingReport) and message.target in self._probes:
            self._probes[message.target].witnesses.add(sender)
        elif isinstance(message, wire.CheckNode) and sender in committee.members:
            if message.target in task.list_workers() and message.target != self._context.node:
                self._probes.setdefault(message.target, Probe(self._context.now_ms, is_check=True))
                self._context.send([message.target], wire.Ping(message.session))
        elif isinstance(message, wire.Heartbeat) and message.wants_in and sender in task.list_workers():
            is_recruit = sender in task.list_seated("miner") and sender not in task_state.indices
            if is_recruit or (
                task_state.find_liveness_record(sender).is_offline and not task_state.find_offence(sender)
            ):
                self._recorder.move("online", sender)

    def follow(self, task: TaskRecord) -> None:
        committee, task_state = self._recorder.committee, self._recorder.history.task_state
        if committee is None:
            return
        if len(task.committees) > task_state.committee + 1:
            self._recorder.move("hand_over", committee.members[0])
        for seat in task.seats:
            if (
                seat.forfeit_percent == 100
                and seat.node in task_state.indices
                and not task_state.find_offence(seat.node)
            ):
                self._recorder.move("expel", seat.node)
        self._watch_miners()
        self._watch_supervisors(committee)
        for target, probe in list(self._probes.items()):
            self._advance(task, committee, target, probe)

    def _watch_miners(self) -> None:
        context, before = self._context, {} if self._recorder.is_troubled else self._awaited
        self._awaited = {turn: before.get(turn, context.now_ms) for turn in self._list_turns()}
        for (node, count), since_ms in self._awaited.items():
            waited_ms = context.now_ms - max(since_ms, self._liveness.calm_ms)
            if waited_ms > _SLOW_FACTOR * self._liveness.offline_ms:
                self._recorder.move("offline", node)
            elif waited_ms > self._liveness.offline_ms * (1 if count else _SLOW_FACTOR // 2):
                self._probe(node)

    def _list_turns(self) -> list[tuple[bytes, int]]:
        """Each miner who is free to iterate, with the number of the message that is due from it."""
        outlook = self._recorder.inbox.outlook
        if outlook.is_run_over():
            return []
        task_state, schedule = outlook.task_state, outlook.schedule
        steps = {index: outlook.find_next_step(index) for index in task_state.rosters[-1].miners}
        lead = count_lead_steps(outlook.params, schedule, len(task_state.list_shares()))
        end = min(min(steps.values(), default=0) + lead, task_state.find_end_step(schedule))
        counts = {index: outlook.find_track(index).count for index, step in steps.items() if step < end}
        # One whose messages wait for a slot may be waiting for that too.
        sealed = self._recorder.history.find_track
        return [
            (task_state.members[it].node, count) for it, count in counts.items() if count == sealed(it).count
        ]

    def _watch_supervisors(self, committee: Committee) -> None:
        context, task_state = self._context, self._recorder.history.task_state
        for node in committee.members:
            liveness_record = task_state.find_liveness_record(node)
            silent_ms = context.now_ms - max(self._liveness.find_heard_ms(node), self._liveness.calm_ms)
            if (
                node != context.node
                and not liveness_record.is_offline
                and not liveness_record.offence
                and silent_ms > self._liveness.offline_ms
            ):
                self._probe(node)

    def _probe(self, target: bytes) -> None:
        if target not in self._probes:
            self._probes[target] = Probe(self._context.now_ms)
            self._context.send([target], wire.Ping(self._recorder.session))

    def _advance(self, task: TaskRecord, committee: Committee, target: bytes, probe: Probe) -> None:
        """Take a probe through its stages: a direct ping, pings through others, then CHECK_NODE and the vote.

        Asking others keeps one bad link from putting a worker out. More than a third of them must vouch for
        it, so that a few liars cannot cover for one that is gone.
        """
        context, session, liveness = self._context, self._recorder.session, self._liveness
        others = [node for node in task.list_workers() if node not in (target, context.node)]
        others.sort(key=lambda node: hash_of("probe", session, target, node))
        relays = others[: context.params.probe_relays]
        is_vouched_for = 3 * len(probe.witnesses.intersection(relays)) > len(relays)
        is_alive = is_vouched_for or liveness.find_heard_ms(target) >= probe.started_ms
        stage = (context.now_ms - probe.started_ms) // context.params.probe_ms
        if is_alive or liveness.calm_ms > probe.started_ms:
            del self._probes[target]
        elif stage >= 2:
            if not probe.is_check:
                context.send(committee.members, wire.CheckNode(session, target))
            self._recorder.move("offline", target)
            del self._probes[target]
        elif stage == 1:
            context.send([target], wire.Ping(session))
            context.send([] if probe.is_check else relays, wire.PingRequest(session, target))
