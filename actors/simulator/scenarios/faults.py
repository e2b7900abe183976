"""Runs in which everybody is honest, and machines or the network fail."""

from msgspec.structs import replace

from actors.simulator.scenarios.expectations import (
    expect_delivery,
    expect_expulsion,
    expect_hand_over,
    expect_no_harm,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import BRISK, Setting, define_task
from actors.simulator.trial import Trial
from actors.simulator.world import Weather
from chain.task.resolutions import list_leaders
from chain.task.schedule import Schedule, count_planned_iterations

LOST_MINER, NEW_MINER, NEW_SUPERVISOR = "miner-2", "miner-3", "supervisor-3"
_MINORITY = ("miner-2", "supervisor-2", "replica-2", "verifier-2")
_CHAOS_FAULTS = 6


def _judge_honest(trial: Trial) -> None:
    planned = count_planned_iterations(trial.task.terms)
    trial.expect(trial.roll.recorded == planned, f"all {planned} iterations are recorded, each once")
    trial.expect(trial.roll.audits >= 2 * len(trial.roll.members), f"{trial.roll.audits} of them are audited")
    trial.expect(not any(slot.roll.inquiries for slot in trial.slots), "nobody comes under suspicion")
    trial.expect(trial.task.blocks, f"the training wins {trial.task.blocks} blocks")
    expect_no_harm(trial)


def _crash_miner(trial: Trial) -> None:
    trial.wait_for_epochs(1)
    trial.crash(LOST_MINER)


def _judge_miner_crash(trial: Trial) -> None:
    roll, recruit = trial.roll, trial.world.find_node(NEW_MINER)
    recorded = roll.members[roll.indices[recruit]].recorded if recruit in roll.indices else 0
    trial.expect(recorded, f"{NEW_MINER} is recruited, catches up and trains {recorded} iterations")
    # Between one roster and the next, each miner may pass over as many steps as it was behind the others.
    least = count_planned_iterations(trial.task.terms) - Schedule(trial.task.terms, 0).epoch_steps // 2
    trial.expect(roll.recorded >= least, f"the batches of {LOST_MINER} go to the others")
    expect_expulsion(trial, LOST_MINER, "absence")


def _crash_leader(trial: Trial) -> None:
    trial.wait_for_epochs(1)
    trial.crash(trial.world.name_node(list_leaders(trial.roll, trial.task.committees[0])[0]))


def _judge_supervisor_crash(trial: Trial) -> None:
    (lost,) = trial.unreachable
    is_deposed = any(trial.world.find_node(lost) in slot.roll.deposed for slot in trial.slots)
    trial.expect(is_deposed, f"{lost} is replaced as leader")
    expect_hand_over(trial, lost, NEW_SUPERVISOR)
    expect_expulsion(trial, lost, "absence")


def _partition(trial: Trial) -> None:
    trial.wait_for_epochs(1)
    trial.partition(_MINORITY)
    workers = [trial.world.find_node(name) for name in _MINORITY[:2]]
    trial.wait_until(
        lambda: all(trial.roll.find_presence(node).is_offline for node in workers), "both are voted offline"
    )
    trial.heal()


def _judge_partition(trial: Trial) -> None:
    for name in _MINORITY[:2]:
        presence = trial.roll.find_presence(trial.world.find_node(name))
        claim = f"{name} is voted offline, misses {presence.missed} iterations, and is voted back in"
        trial.expect(presence.absences and not presence.is_offline, claim)
    expect_no_harm(trial)


def _jam(trial: Trial) -> None:
    trial.wait_for_epochs(1)
    trial.jam()
    trial.wait(trial.setting.params.stall_timeout_ms + 5_000)
    trial.heal()


def _judge_pause(trial: Trial) -> None:
    trial.expect(trial.task.pauses == 1, "the workers pause the task, and so outlast its stall timeout")
    trial.expect(not trial.roll.presences, "they resume it, and nobody is called absent")
    expect_no_harm(trial)


def _make_chaos(trial: Trial) -> None:
    world, random = trial.world, trial.world.random
    world.weather = Weather(delay_ms=(1, 80), loss=0.05, duplication=0.05)
    trial.chronicle.note("packets are delayed by up to 80 ms; 5% are lost and 5% come twice")
    trial.wait(random.randint(2_000, 8_000))
    for _ in range(_CHAOS_FAULTS):
        victims = random.sample(list(world.hosts), random.randint(1, 4))
        if random.random() < 0.3:
            trial.partition(victims)
            trial.wait(random.randint(500, 3_000))
            trial.heal()
        else:
            for name in victims:
                trial.crash(name)
            trial.wait(random.randint(100, 3_000))
            for name in victims:
                trial.restart(name)
        trial.wait(random.randint(0, 1_500))
    world.weather = Weather()
    trial.chronicle.note("the weather clears")


HONEST = Scenario("Nobody cheats, and nothing fails.", Setting(), _judge_honest)
MINER_CRASH = Scenario(
    "One of three miners is lost for good.",
    Setting(define_task(epochs=6), spare_miners=1, iteration_ms=90),
    _judge_miner_crash,
    _crash_miner,
)
SUPERVISOR_CRASH = Scenario(
    "The leader is lost for good.",
    Setting(define_task(epochs=9), spare_supervisors=1, iteration_ms=110),
    _judge_supervisor_crash,
    _crash_leader,
)
PARTITION = Scenario(
    "A miner, a supervisor, a replica and a verifier are cut off until the others have voted them out.",
    # 5% of so short a task is less than it takes to vote a node back in.
    Setting(
        define_task(epochs=6),
        params=replace(BRISK, miner_absence_percent=40, supervisor_absence_percent=40),
        iteration_ms=90,
    ),
    _judge_partition,
    _partition,
)
DOS_PAUSE = Scenario(
    "An attack drowns the task's traffic for longer than a task may stall.",
    Setting(params=replace(BRISK, stall_timeout_ms=12_000)),
    _judge_pause,
    _jam,
)
CHAOS = Scenario(
    "Packets are late, lost and doubled, while hosts of every role crash, restart and are cut off.",
    Setting(iteration_ms=80),
    expect_delivery,
    _make_chaos,
)
