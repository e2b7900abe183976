"""What each strategy earns, beside what the same hosts earn when they are honest.

    python -m benchmarks.profits [--seeds N] [--presets NAME ...] [STRATEGY ...]

Each scenario is staged under a preset's own parameters, and a seed takes about 4 minutes of one core. It
exits 1 if a strategy beats honesty by over two standard errors.
"""

import argparse
import logging
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import sqrt
from statistics import fmean, stdev
from typing import Any

from msgspec import structs

from actors.simulator.profit import compute_profit
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.setting import ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from benchmarks.harness import save
from chain.ledger.types.task_record import TaskRecord
from chain.params import COIN, PRESETS
from chain.task.spec.pricing import LOWEST_PRICE_ATOMS, WORK_UNIT, count_iteration_work

# Each way, as between machines on one network and across the world.
_DELAYS_MS = {"local": (1, 5), "wan": (50, 100)}


@dataclass(frozen=True)
class Strategy:
    """How to stage a scenario under a preset, and what its hosts would do if they were honest."""

    make_honest: Callable[[ScenarioSetting], ScenarioSetting] = lambda it: replace(it, cheaters={})
    list_hosts: Callable[[ScenarioSetting], list[str]] = lambda it: list(it.cheaters)
    # Whether the script only gives them their seats, so that the honest run needs it too.
    shares_script: bool = False
    # The scenario's own parameters that it cannot do without.
    keeps: tuple[str, ...] = ()
    # A client who only wants to mine has no use for its model. To any other, a model is worth its fee.
    wants_model: bool = True
    # Iterations are stretched as this parameter is, or the task would be over before the cheat could begin.
    paced_by: str = "slot_interval_ms"


def _list_self_dealers(setting: ScenarioSetting) -> list[str]:
    names = setting.node_counts.list_names()
    return [name for name in names if name not in setting.limits and not name.startswith("replica")]


STRATEGIES = {
    **dict.fromkeys(("weight-swap", "quiet-fake", "slow-miner"), Strategy()),
    **dict.fromkeys(("lazy-auditor", "false-verdict", "idle-supervisor", "task-jam"), Strategy()),
    **dict.fromkeys(
        ("committee-capture", "junk-history", "beacon-grinder"),
        Strategy(shares_script=True),
    ),
    "retired-committee": Strategy(shares_script=True, paced_by="offline_ms"),
    "endless-task": Strategy(
        lambda it: replace(it, definition=structs.replace(it.definition, stop=define_task().stop)),
        lambda it: ["client-0"],
        keeps=("min_task_fee_atoms",),
    ),
    # Honestly, its nodes compete for the seats of a task that is really wanted.
    "self-dealing": Strategy(
        lambda it: replace(it, limits={}), _list_self_dealers, shares_script=True, wants_model=False
    ),
    "split-finality": Strategy(
        keeps=("checkpoint_blocks", "checkpoint_depth_blocks", "standing_rests_when_idle", "late_reveal_ms")
    ),
}


def measure(name: str, preset: str, seed: int, is_honest: bool) -> float:
    """The profit of the strategy's hosts, in coins."""
    scenario, strategy = SCENARIOS[name], STRATEGIES[name]
    own = scenario.setting.params
    params = structs.replace(PRESETS[preset], **{field: getattr(own, field) for field in strategy.keeps})
    stretch = getattr(params, strategy.paced_by) / getattr(own, strategy.paced_by)
    setting = replace(
        scenario.setting, params=params, iteration_ms=round(stretch * scenario.setting.iteration_ms)
    )
    simulation = Simulation(strategy.make_honest(setting) if is_honest else setting, seed)
    simulation.world.conditions.delay_ms = _DELAYS_MS[preset]
    if strategy.shares_script or not is_honest:
        scenario.script(simulation)
    simulation.finish()
    hosts = strategy.list_hosts(setting)
    models_atoms = sum(
        _value_model(task)
        for (client, _), task in zip(simulation.jobs, simulation.list_results(), strict=True)
        if task and task.outcome == "evaluated" and client in hosts and (is_honest or strategy.wants_model)
    )
    return (compute_profit(simulation, hosts) + models_atoms) / COIN


def _value_model(task: TaskRecord) -> int:
    """Its fee, or more if the work in it would cost more at the lowest price."""
    iterations = task.history.task_state.recorded if task.history else 0
    work = iterations * count_iteration_work(task.terms.definition)
    return max(task.fee_atoms, work * LOWEST_PRICE_ATOMS // WORK_UNIT)


def summarise(cheating: list[float], honest: list[float]) -> dict[str, Any]:
    sides = {"cheat": cheating, "honest": honest}
    errors = {side: stdev(coins) / sqrt(len(coins)) for side, coins in sides.items()}
    found = {side: {"mean": fmean(coins), "standard_error": errors[side]} for side, coins in sides.items()}
    # Runs that have no other spread still differ by the fees of their transactions.
    margin = 2 * sqrt(sum(error**2 for error in errors.values())) + 0.001
    return {**found, "seeds": len(honest), "pays": fmean(cheating) > fmean(honest) + margin}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("strategies", nargs="*", default=list(STRATEGIES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--presets", nargs="+", default=list(_DELAYS_MS), choices=list(_DELAYS_MS))
    arguments = parser.parse_args()
    if arguments.seeds < 2:
        parser.error("an error takes at least 2 seeds")
    if unknown := set(arguments.strategies).difference(STRATEGIES):
        parser.error(f"there is no strategy {min(unknown)}; use any of {', '.join(STRATEGIES)}")
    logging.disable(logging.WARNING)
    coins: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
    for seed, preset, name in product(range(arguments.seeds), arguments.presets, arguments.strategies):
        cheating, honest = coins[f"{name} on {preset}"]
        cheating.append(measure(name, preset, seed, is_honest=False))
        honest.append(measure(name, preset, seed, is_honest=True))
        print(name, preset, seed, f"{cheating[-1]:.3f} {honest[-1]:.3f}", file=sys.stderr)
    found = {key: summarise(*sides) for key, sides in coins.items()}
    save("profits", found)
    return int(any(it["pays"] for it in found.values()))


if __name__ == "__main__":
    sys.exit(main())
