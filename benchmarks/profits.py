"""What each strategy earns, beside what the same hosts earn when they are honest.

    python -m benchmarks.profits [--seeds N] [--presets NAME ...] [SCENARIO ...]

Each scenario is staged under a preset's own parameters. It exits 1 if a strategy beats honesty by over two
standard errors.
"""

import argparse
import logging
import sys
from dataclasses import replace
from math import sqrt
from statistics import fmean, stdev

from actors.simulator.profit import compute_profit
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.simulation import Simulation
from benchmarks.harness import save
from chain.params import COIN, PRESETS

STRATEGIES = (
    *("weight-swap", "quiet-fake", "slow-miner", "lazy-auditor", "false-verdict", "idle-supervisor"),
    *("committee-capture", "junk-history", "retired-committee", "beacon-grinder"),
)
# Each way, as between machines on one network and across the world.
_DELAYS_MS = {"local": (1, 5), "wan": (50, 100)}


def measure(scenario: Scenario, preset: str, seed: int, is_honest: bool) -> float:
    """The profit of the scenario's cheaters, in coins."""
    setting = replace(scenario.setting, params=PRESETS[preset])
    simulation = Simulation(replace(setting, cheaters={}) if is_honest else setting, seed)
    simulation.world.conditions.delay_ms = _DELAYS_MS[preset]
    scenario.script(simulation)
    simulation.finish()
    return compute_profit(simulation, setting.cheaters) / COIN


def summarise(coins: list[float]) -> dict[str, float]:
    return {"mean": fmean(coins), "standard_error": stdev(coins) / sqrt(len(coins))}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="*", default=STRATEGIES)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--presets", nargs="+", default=list(_DELAYS_MS), choices=list(_DELAYS_MS))
    arguments, found, pays = parser.parse_args(), {}, False
    if arguments.seeds < 2:
        parser.error("an error takes at least 2 seeds")
    logging.disable(logging.WARNING)
    for preset in arguments.presets:
        for name in arguments.scenarios:
            cheat, honest = (
                summarise(
                    [measure(SCENARIOS[name], preset, seed, is_honest) for seed in range(arguments.seeds)]
                )
                for is_honest in (False, True)
            )
            error = sqrt(cheat["standard_error"] ** 2 + honest["standard_error"] ** 2)
            pays |= cheat["mean"] > honest["mean"] + 2 * error
            found[f"{name} on {preset}"] = {"cheat": cheat, "honest": honest, "seeds": arguments.seeds}
            print(name, preset, cheat, honest, file=sys.stderr)
    save("profits", found)
    return int(pays)


if __name__ == "__main__":
    sys.exit(main())
