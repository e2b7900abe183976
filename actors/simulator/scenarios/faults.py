"""Runs in which everybody is honest, and machines or the network fail."""

from msgspec.structs import replace

from actors.simulator.scenarios.expectations import (
    expect_delivery,
    expect_hand_over,
    expect_no_harm,
    expect_summons,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import FAST_PARAMS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.world import NetworkConditions
from chain.task.history.resolutions import list_leaders
from chain.task.spec.schedule import BatchSchedule, count_planned_iterations

LOST_MINER, NEW_MINER, NEW_SUPERVISOR = "miner-2", "miner-3", "supervisor-3"
_MINORITY = ("miner-2", "supervisor-2", "replica-2", "verifier-2")
_CHAOS_FAULTS = 6


def _judge_honest(simulation: Simulation) -> None:
    planned = count_planned_iterations(simulation.task.terms)
    simulation.expect(
        simulation.task_state.recorded == planned, f"all {planned} iterations are recorded, each once"
    )
    simulation.expect(
        simulation.task_state.audits >= 2 * len(simulation.task_state.members),
        f"{simulation.task_state.audits} of them are audited",
    )
    simulation.expect(
        not any(slot.task_state.inquiries for slot in simulation.slots), "nobody comes under suspicion"
    )
    simulation.expect(simulation.task.blocks, f"the training wins {simulation.task.blocks} blocks")
    expect_no_harm(simulation)


def _crash_miner(simulation: Simulation) -> None:
    simulation.wait_for_epochs(1)
    simulation.crash(LOST_MINER)


def _judge_miner_crash(simulation: Simulation) -> None:
    task_state, recruit = simulation.task_state, simulation.world.find_node(NEW_MINER)
    recorded = (
        task_state.members[task_state.indices[recruit]].recorded if recruit in task_state.indices else 0
    )
    simulation.expect(recorded, f"{NEW_MINER} is recruited, catches up and trains {recorded} iterations")
    # Between one roster and the next, each miner may pass over as many steps as it was behind the others.
    least = (
        count_planned_iterations(simulation.task.terms)
        - BatchSchedule(simulation.task.terms, 0).epoch_steps // 2
    )
    simulation.expect(task_state.recorded >= least, f"the batches of {LOST_MINER} go to the others")
    expect_summons(simulation, LOST_MINER)


def _crash_leader(simulation: Simulation) -> None:
    simulation.wait_for_epochs(1)
    simulation.crash(
        simulation.world.name_node(list_leaders(simulation.task_state, simulation.task.committees[0])[0])
    )


def _judge_supervisor_crash(simulation: Simulation) -> None:
    (lost,) = simulation.unreachable
    is_deposed = any(simulation.world.find_node(lost) in slot.task_state.deposed for slot in simulation.slots)
    simulation.expect(is_deposed, f"{lost} is replaced as leader")
    expect_hand_over(simulation, lost, NEW_SUPERVISOR)
    expect_summons(simulation, lost)


def _partition(simulation: Simulation) -> None:
    simulation.wait_for_epochs(1)
    simulation.partition(_MINORITY)
    workers = [simulation.world.find_node(name) for name in _MINORITY[:2]]
    simulation.wait_until(
        lambda: all(simulation.task_state.find_liveness_record(node).is_offline for node in workers),
        "both are voted offline",
    )
    simulation.heal()


def _judge_partition(simulation: Simulation) -> None:
    for name in _MINORITY[:2]:
        liveness_record = simulation.task_state.find_liveness_record(simulation.world.find_node(name))
        claim = f"{name} is voted offline, misses {liveness_record.missed} iterations, and is voted back in"
        simulation.expect(liveness_record.absences and not liveness_record.is_offline, claim)
    expect_no_harm(simulation)


def _jam(simulation: Simulation) -> None:
    simulation.wait_for_epochs(1)
    simulation.jam()
    simulation.wait(simulation.setting.params.stall_timeout_ms + 5_000)
    simulation.heal()


def _judge_pause(simulation: Simulation) -> None:
    simulation.expect(
        simulation.task.pauses == 1, "the workers pause the task, and so outlast its stall timeout"
    )
    simulation.expect(
        not simulation.task_state.liveness_records, "they resume it, and nobody is called absent"
    )
    expect_no_harm(simulation)


def _make_chaos(simulation: Simulation) -> None:
    inject_faults(simulation, _CHAOS_FAULTS, calm_ms=(2_000, 8_000))


def inject_faults(simulation: Simulation, count: int, calm_ms: tuple[int, int] = (0, 0)) -> None:
    """Crashes and partitions of random hosts, one after another, on a network that loses packets."""
    world, random = simulation.world, simulation.world.random
    world.conditions = NetworkConditions(delay_ms=(1, 80), loss=0.05, duplication=0.05)
    simulation.event_log.note("packets are delayed by up to 80 ms; 5% are lost and 5% come twice")
    simulation.wait(random.randint(*calm_ms))
    for _ in range(count):
        victims = random.sample(list(world.hosts), random.randint(1, 4))
        if random.random() < 0.3:
            simulation.partition(victims)
            simulation.wait(random.randint(500, 3_000))
            simulation.heal()
        else:
            for name in victims:
                simulation.crash(name)
            simulation.wait(random.randint(100, 3_000))
            for name in victims:
                simulation.restart(name)
        simulation.wait(random.randint(0, 1_500))
    world.conditions = NetworkConditions()
    simulation.event_log.note("the network recovers")


HONEST = Scenario("Nobody cheats, and nothing fails.", ScenarioSetting(), _judge_honest)
MINER_CRASH = Scenario(
    "One of three miners is lost for good.",
    ScenarioSetting(define_task(epochs=6), spare_miners=1, iteration_ms=90),
    _judge_miner_crash,
    _crash_miner,
)
SUPERVISOR_CRASH = Scenario(
    "The leader is lost for good.",
    ScenarioSetting(define_task(epochs=9), spare_supervisors=1, iteration_ms=110),
    _judge_supervisor_crash,
    _crash_leader,
)
PARTITION = Scenario(
    "A miner, a supervisor, a replica and a verifier are cut off until the others have voted them out.",
    # 5% of so short a task is less than it takes to vote a node back in.
    ScenarioSetting(
        define_task(epochs=6),
        params=replace(FAST_PARAMS, miner_absence_percent=40, supervisor_absence_percent=40),
        iteration_ms=90,
    ),
    _judge_partition,
    _partition,
)
DOS_PAUSE = Scenario(
    "An attack drowns the task's traffic for longer than a task may stall.",
    ScenarioSetting(params=replace(FAST_PARAMS, stall_timeout_ms=12_000)),
    _judge_pause,
    _jam,
)
CHAOS = Scenario(
    "Packets are late, lost and doubled, while hosts of every role crash, restart and are cut off.",
    ScenarioSetting(iteration_ms=80),
    expect_delivery,
    _make_chaos,
)
