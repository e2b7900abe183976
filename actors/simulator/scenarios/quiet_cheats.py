"""Miners who cheat once and leave no trace in the statistics, or who only drag their feet."""

from dataclasses import replace
from itertools import pairwise
from statistics import fmean

from msgspec import structs

from actors.simulator.cheaters import CHEATERS
from actors.simulator.cheaters.quiet import DAWDLE_MS, FALSE_ITERATION
from actors.simulator.profit import compute_profit
from actors.simulator.scenarios.expectations import (
    expect_expulsion,
    expect_no_harm,
    expect_profit,
    expect_rollback,
    find_accuracy,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import REAL_AUDITS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from chain.ledger.rules.tasks.payouts import compute_payouts
from chain.task.history.work_log import read_count
from chain.task.spec.definition import FullAssurance

CHEATER = "miner-2"
# Honest runs of 6 epochs end at this or above. The swap, left in the model, takes it to about a half.
_HONEST_ACCURACY = 0.9
_SIX_EPOCHS = ScenarioSetting(define_task(epochs=6), params=REAL_AUDITS)
# Long enough that the time before a slow miner is noticed is a small part.
_LONG = ScenarioSetting(define_task(epochs=20), params=REAL_AUDITS, iteration_ms=20)
_SLOWNESS = 4


def _judge_conviction(simulation: Simulation) -> None:
    expect_rollback(simulation, CHEATER, FALSE_ITERATION)
    expect_expulsion(simulation, CHEATER, "false_iteration")
    simulation.expect(
        find_accuracy(simulation) >= _HONEST_ACCURACY, "the model is as good as an honest run's"
    )
    stake_atoms = simulation.setting.params.min_ticket_atoms
    expect_profit(simulation, [CHEATER], -stake_atoms, "its stake")


def _judge_quiet_fake(simulation: Simulation) -> None:
    _judge_conviction(simulation)
    task_state, log = simulation.task_state, simulation.task_state.work_log
    is_replayed = log is not None and all(
        max(read_count(log.replayed, index), member.proven) >= read_count(log.entries, index)
        for index, member in enumerate(task_state.members)
    )
    simulation.expect(is_replayed, "every iteration in the model has been replayed")


def _measure_training_ms(simulation: Simulation) -> int:
    log = simulation.task_state.work_log
    return log.last_ms - log.first_ms if log else 0


def _count_iterations(simulation: Simulation, name: str) -> int:
    task_state = simulation.task_state
    return task_state.members[task_state.indices[simulation.world.find_node(name)]].recorded


def _judge_dawdler(simulation: Simulation) -> None:
    expect_no_harm(simulation)
    recorded, own = simulation.task_state.recorded, _count_iterations(simulation, CHEATER)
    simulation.expect(10 * own <= recorded, f"its batches go to the others: it trains {own} of {recorded}")
    took_ms, dragged_ms = _measure_training_ms(simulation), DAWDLE_MS * recorded // 3
    claim = (
        f"training takes {took_ms / 1e3:.0f} s, where its pace would have made that {dragged_ms / 1e3:.0f} s"
    )
    simulation.expect(3 * took_ms <= dragged_ms, claim)
    least_atoms = min(compute_profit(simulation, [name]) for name in ("miner-0", "miner-1"))
    # The prize for the best model, and a block, are luck that any miner may have.
    luck_atoms = simulation.setting.fee_atoms * 2 // 5
    expect_profit(simulation, [CHEATER], least_atoms + luck_atoms, "no more than its peers, but for luck")
    wages = {name: compute_wages(simulation, name) for name in ("miner-0", "miner-1", CHEATER)}
    simulation.expect(3 * wages[CHEATER] <= min(wages["miner-0"], wages["miner-1"]), "it is paid by its work")


def compute_wages(simulation: Simulation, name: str) -> int:
    """A miner's pay for its iterations, without the prize."""
    task = simulation.task
    paid = compute_payouts(simulation.setting.params, structs.replace(task, conclusion=None))
    node = simulation.world.find_node(name)
    staked_atoms = sum(seat.stake_atoms for seat in task.seats if seat.node == node)
    return sum(output.atoms for output in paid if output.owner == node) - staked_atoms


def _measure_pace_ms(simulation: Simulation, name: str) -> float:
    """A miner's time from one iteration to the next, while it waits for nobody."""
    node, bodies = (
        simulation.world.find_node(name),
        (it.signed for slot in simulation.slots for it in slot.body.messages),
    )
    starts = sorted(it.body.started_ms for it in bodies if it.signer == node)
    return fmean(sorted(later - earlier for earlier, later in pairwise(starts))[: len(starts) * 3 // 4])


def _slow_one_down(simulation: Simulation) -> None:
    simulation.world.hosts["miner-1"].slowness = _SLOWNESS


def _judge_unequal_miners(simulation: Simulation) -> None:
    expect_no_harm(simulation)
    speed = sum(1 / _measure_pace_ms(simulation, name) for name in ("miner-0", "miner-1"))
    took_ms, combined_ms = _measure_training_ms(simulation), simulation.task_state.recorded / speed
    claim = f"training takes {took_ms / combined_ms:.2f} times what their combined speed would take"
    simulation.expect(4 * took_ms <= 5 * combined_ms, claim)
    ratio = compute_wages(simulation, "miner-0") / compute_wages(simulation, "miner-1")
    simulation.expect(2.5 <= ratio <= 5, f"the fast one does, and is paid for, {ratio:.1f} times as much")


_FULL = structs.replace(_SIX_EPOCHS.definition, safeguards=FullAssurance("replicas"))
SCENARIOS = {
    "weight-swap": Scenario(
        "A miner swaps in other weights once, and trains on honestly from those.",
        replace(_SIX_EPOCHS, cheaters={CHEATER: CHEATERS["weight-swap"]}),
        _judge_conviction,
    ),
    "quiet-fake": Scenario(
        "With full assurance, a miner fakes one iteration in a way that no statistic shows.",
        replace(_SIX_EPOCHS, definition=_FULL, cheaters={CHEATER: CHEATERS["quiet-fake"]}),
        _judge_quiet_fake,
    ),
    "slow-miner": Scenario(
        "A miner idles between iterations, to make the task last and win more blocks.",
        replace(_LONG, cheaters={CHEATER: CHEATERS["slow-miner"]}),
        _judge_dawdler,
    ),
    "unequal-miners": Scenario(
        "Two honest miners train together, one of them four times as fast as the other.",
        # The simulator charges a step that only sends as an iteration. From this length on both miners send
        # after each one, so that their speeds stay at 1 to 4.
        replace(_LONG, definition=define_task(miners=2, epochs=10), iteration_ms=50),
        _judge_unequal_miners,
        _slow_one_down,
    ),
}
