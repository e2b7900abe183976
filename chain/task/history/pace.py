"""Sharing out the turns by speed, so that a slow miner does not set the pace.

Miners may be only so far ahead of the slowest. With equal shares, one slow miner would therefore make the
whole task as slow as itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from chain.params import Params
from chain.task.history.messages import SignedIteration
from chain.task.history.task_state import Roster, TaskState
from chain.task.spec.definition import MAX_MINERS
from chain.task.spec.schedule import BatchSchedule, count_lead_steps

# The most shares that one miner may have for each of the slowest's.
MAX_SHARES = 16
# Each new roster stays in the task state, so their number is bounded.
_MAX_ROSTERS = 64
# What an honest miner may spend between two iterations, however short those are.
_SLACK_MS = 50
# A miner may go on by an earlier roster until it hears of the new one, which takes a slot or two.
_MAX_OUTDATED_WINDOWS = 6
# After n iterations, the slowest miner must take 1 + this / n times as long as the fastest.
_DOUBT = 6


@dataclass(frozen=True)
class Effort:
    """One miner's iterations within a window, and the time that it says they took."""

    iterations: int = 0
    busy_ms: int = 0
    # The roster of its latest message.
    roster: int = 0


@dataclass(frozen=True)
class PaceWatch:
    """What a history has seen of its miners' speeds in the present window of slots.

    A window lasts until the miner who is furthest behind has done two iterations. It takes two windows in a
    row to change anything, so that one crash or hiccup does not.
    """

    since_ms: int = 0
    efforts: Mapping[int, Effort] = field(default_factory=dict)
    # The miner who kept the others waiting in the windows before, and in how many of them it was also still
    # training by an earlier roster.
    laggard: int | None = None
    outdated: int = 0
    # Each miner's pace when they were last compared, and those who were then found slower than they claimed.
    paces: Mapping[int, int] = field(default_factory=dict)
    timed: frozenset[int] = frozenset()

    def add_slot(
        self,
        params: Params,
        schedule: BatchSchedule,
        task_state: TaskState,
        entered: Sequence[SignedIteration],
        steps: Mapping[int, int],
    ) -> tuple["PaceWatch", Roster | int | None]:
        """Returns the next watch, and perhaps a new roster, or a member to remove for ignoring the last one.

        `steps` has each miner's next step.
        """
        now_ms = task_state.work_log.last_ms if task_state.work_log else 0
        if not self.since_ms or len(steps) < 2:
            return self._reopen(now_ms), None
        efforts, elapsed_ms = self._count(task_state, entered), now_ms - self.since_ms
        laggard = min(steps, key=steps.__getitem__)
        roster = task_state.rosters[-1]
        lead = count_lead_steps(params, schedule, len(roster.members))
        if self.laggard is not None and 2 * (steps.get(self.laggard, 0) - steps[laggard]) >= lead:
            # It may be waiting for a peer now, and must not be charged with that time.
            return self._reopen(now_ms), None
        if efforts.get(laggard, Effort()).iterations < 2 or elapsed_ms < params.slot_interval_ms:
            return replace(self, efforts=efforts), None
        is_far_behind = 2 * (max(steps.values()) - steps[laggard]) >= lead
        if not is_far_behind or max(steps.values()) >= task_state.find_end_step(schedule):
            return self._reopen(now_ms), None
        if self.laggard != laggard:
            return self._reopen(now_ms, laggard), None
        if efforts[laggard].roster < task_state.roster:
            is_stubborn = self.outdated >= _MAX_OUTDATED_WINDOWS
            return (
                (self._reopen(now_ms), laggard)
                if is_stubborn
                else (self._reopen(now_ms, laggard, self.outdated + 1), None)
            )
        paces, timed = self._estimate_paces(roster, efforts, laggard, elapsed_ms)
        if not _is_telling(paces, efforts[laggard].iterations):
            return replace(self, efforts=efforts), None
        may_change = len(task_state.rosters) < _MAX_ROSTERS
        watch = PaceWatch(now_ms, paces=paces, timed=timed)
        return watch, _share_turns(schedule, roster, paces) if may_change else None

    def _reopen(self, now_ms: int, laggard: int | None = None, outdated: int = 0) -> "PaceWatch":
        return replace(self, since_ms=now_ms, efforts={}, laggard=laggard, outdated=outdated)

    def _count(self, task_state: TaskState, entered: Sequence[SignedIteration]) -> dict[int, Effort]:
        efforts = dict(self.efforts)
        for message in entered:
            index, body = task_state.indices[message.signer], message.body
            before = efforts.get(index, Effort())
            busy_ms = before.busy_ms + max(body.finished_ms - body.started_ms, 0)
            efforts[index] = Effort(before.iterations + 1, busy_ms, body.roster)
        return efforts

    def _estimate_paces(
        self, roster: Roster, efforts: Mapping[int, Effort], laggard: int, elapsed_ms: int
    ) -> tuple[dict[int, int], frozenset[int]]:
        """Each miner's microseconds for an iteration, and those for whom that is not their own word.

        Those who had to wait can only be taken at their word. The laggard never waits, so the supervisors'
        clock shows it up if it idles between iterations. Its word then counts again only by degrees, or it
        would get its turns back as soon as it had few enough to keep up.
        """
        claimed = {index: max(1_000 * it.busy_ms // it.iterations, 1_000) for index, it in efforts.items()}
        # One who did nothing in the window was ahead, and waiting.
        paces = {it: claimed.get(it, self.paces.get(it, min(claimed.values()))) for it in roster.miners}
        doubted = {it: 3 * self.paces[it] // 4 for it in self.timed if it in paces and it != laggard}
        observed = 1_000 * elapsed_ms // efforts[laggard].iterations
        if observed > 4 * paces[laggard] + 1_000 * _SLACK_MS:
            # More would change no share, and take longer to fade after a pause of the whole task.
            doubted[laggard] = min(observed, 2 * MAX_SHARES * max(paces.values()))
        doubted = {index: pace for index, pace in doubted.items() if pace > claimed.get(index, 0)}
        return paces | doubted, frozenset(doubted)


def _is_telling(paces: Mapping[int, int], iterations: int) -> bool:
    """Whether so many iterations are enough to go by. The greater the difference, the fewer it takes.

    A miner that has restarted stays behind though it is as fast as the others, and batches differ in length.
    A new roster skips some steps, so it must not come from chance.
    """
    is_plain = iterations * max(paces.values()) >= (iterations + _DOUBT) * min(paces.values())
    return is_plain or iterations >= 2 * _DOUBT


def _share_turns(schedule: BatchSchedule, roster: Roster, paces: Mapping[int, int]) -> Roster | None:
    """A roster with shares by speed, or None if the present one is within half of that.

    There are never more shares than an epoch has steps, so that every miner gets a turn.
    """
    most = max(min(MAX_SHARES, (min(schedule.epoch_steps, MAX_MINERS) - 1) // (len(paces) - 1)), 1)
    slowest = max(paces.values())
    shares = {index: min((4 * slowest + pace) // (4 * pace), most) for index, pace in paces.items()}
    total, old_total = sum(shares.values()), len(roster.members)
    pairs = [(count * old_total, roster.members.count(index) * total) for index, count in shares.items()]
    if all(2 * max(pair) < 3 * min(pair) for pair in pairs):
        return None
    return Roster(tuple(index for index, count in shares.items() for _ in range(count)))
