from collections import Counter

from chain.crypto.signed import sign
from chain.task.history.events import BallotStub
from chain.task.history.pace import Effort, PaceWatch
from chain.task.history.task_state import Roster
from chain.task.spec.definition import StopRule
from tests.chain.task.scribe import NETWORK, Scribe


def seal_window(scribe, counts, slow_ms=400, slot_ms=800, **changes):
    """Miners 0 and 1 say that an iteration takes them 100 ms. `changes` are to miner 2's messages."""
    messages = [it for miner in (0, 1) for it in scribe.write_many(miner, counts[miner], finished_ms=100)]
    messages += scribe.write_many(2, counts[2], finished_ms=slow_ms, **changes)
    number = scribe.history.next_number
    stub = BallotStub(scribe.session, number, 1, (number + 1) * slot_ms)
    reports = [scribe.report(message_id) for message_id in scribe.history.awaited_audits]
    scribe.seal(messages, [sign(scribe.supervisors[0], NETWORK, stub), *reports])


def share_after(windows, counts=(6, 6, 2), **pace):
    scribe = Scribe(budget=960, stop=StopRule(40))
    for _ in range(windows):
        seal_window(scribe, counts, **pace)
    shares = Counter(scribe.task_state.rosters[-1].members)
    return [shares[miner] for miner in range(3)]


def test_turns_are_shared_by_speed_once_a_miner_has_lagged_in_two_windows():
    assert share_after(2) == [1, 1, 1]
    assert share_after(3) == [4, 4, 1]


def test_a_slow_miner_who_keeps_nobody_waiting_keeps_its_turns():
    assert share_after(5, counts=(2, 2, 2)) == [1, 1, 1]


def test_a_laggard_who_claims_to_be_fast_is_timed_by_the_supervisors():
    assert share_after(3, slow_ms=100, slot_ms=1_200) == [6, 6, 1]


def test_a_small_difference_in_speed_takes_more_iterations_to_count():
    assert share_after(4, slow_ms=200, slot_ms=500) == [1, 1, 1]
    assert share_after(5, slow_ms=200, slot_ms=500) == [2, 2, 1]


def test_a_laggard_keeps_its_turns_though_two_of_its_batches_take_twice_as_long():
    scribe = Scribe(budget=960, stop=StopRule(40))
    for slow_ms in (100, 100, 200, *[100] * 6):
        seal_window(scribe, (6, 6, 2), slow_ms=slow_ms, slot_ms=500)
    assert scribe.task_state.roster == 0


def compare(watch, efforts, laggard):
    return watch._estimate_paces(Roster((0, 1, 2)), efforts, laggard, elapsed_ms=800)


def test_a_miner_who_only_waited_is_not_taken_for_slow():
    efforts = {0: Effort(6, 120), 2: Effort(2, 800)}
    assert compare(PaceWatch(), efforts, laggard=2)[0] == {0: 20_000, 1: 20_000, 2: 400_000}
    assert compare(PaceWatch(paces={1: 80_000}), efforts, laggard=2)[0][1] == 80_000


def test_a_miner_found_idling_is_believed_again_only_by_degrees():
    efforts = {0: Effort(16, 320), 1: Effort(16, 320), 2: Effort(2, 40)}
    paces, timed = compare(PaceWatch(), efforts, laggard=2)
    assert (paces[2], timed) == (400_000, {2})
    assert compare(PaceWatch(paces=paces, timed=timed), efforts, laggard=0)[0][2] == 300_000


def test_a_miner_is_not_timed_while_it_waits_for_one_who_idles_and_then_sprints():
    scribe = Scribe(budget=960, stop=StopRule(40))
    for counts in [(6, 6, 2), (6, 6, 2), (0, 0, 14), (12, 12, 0)]:
        seal_window(scribe, counts, slow_ms=100, slot_ms=5_000)
    assert scribe.task_state.roster == 0
