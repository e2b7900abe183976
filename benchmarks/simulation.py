"""Every scenario on many seeds, and what cheating achieves against the defences.

    python -m benchmarks.simulation [--seeds N]

Twenty seeds make 500 runs. It exits 1 if an invariant or an expectation breaks, or a figure misses its mark.
"""

import argparse
import logging
import sys
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from math import sqrt
from statistics import fmean
from typing import Any

from actors.simulator.cheaters.blocks import MessageGrinder
from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.scenarios.expectations import count_blocks, expect_no_harm, find_accuracy
from actors.simulator.scenarios.scenario import Scenario
from benchmarks.harness import save

_POISONED, _GROUND = SCENARIOS["poisoner"].setting, SCENARIOS["nonce-grinder"].setting
CONTROLS = {
    "honest-four": replace(SCENARIOS["honest"], setting=replace(_POISONED, cheaters={})),
    "message-grinder": Scenario(
        "A miner grinds its messages before the beacon, which no rule forbids.",
        replace(_GROUND, cheaters=dict.fromkeys(_GROUND.cheaters, MessageGrinder)),
        expect_no_harm,
    ),
}
# Their miner fakes every iteration.
FAKERS = ("free-rider", "echo", "poisoner", "subtle-poisoner", "pretrained-model")


@dataclass(frozen=True)
class Measured:
    broken: list[str]
    cpu_seconds: float
    accuracy: float
    iterations: int
    blocks: int
    # Of the run's cheater, if that is a miner.
    own_iterations: int
    own_blocks: int
    is_convicted: bool


def measure(scenario: Scenario, seed: int) -> Measured:
    started = time.process_time()
    simulation = run_scenario(scenario, seed)
    cheaters = {simulation.world.find_node(name) for name in scenario.setting.cheaters}
    members = simulation.task_state.members if simulation.slots else ()
    return Measured(
        broken=[f"seed {seed}: {line}" for line in simulation.broken],
        cpu_seconds=time.process_time() - started,
        accuracy=find_accuracy(simulation),
        iterations=sum(member.recorded for member in members),
        blocks=simulation.task.blocks,
        own_iterations=sum(member.recorded for member in members if member.node in cheaters),
        own_blocks=sum(count_blocks(simulation, name) for name in scenario.setting.cheaters),
        is_convicted=any(
            it.node in cheaters and it.offence == "false_iteration" for it in simulation.task.seats
        ),
    )


def compare_shares(runs: list[Measured]) -> dict[str, Any]:
    """Blocks are a lottery, so a fair share of them is only met to within its standard error."""
    work_share = sum(run.own_iterations for run in runs) / sum(run.iterations for run in runs)
    blocks = sum(run.blocks for run in runs)
    block_share = sum(run.own_blocks for run in runs) / blocks
    error = sqrt(work_share * (1 - work_share) / blocks)
    shares = {"work_share": work_share, "block_share": block_share, "standard_error": error, "blocks": blocks}
    return {**shares, "ok": block_share <= work_share + 2 * error}


def summarise(runs: dict[str, list[Measured]]) -> dict[str, dict[str, Any]]:
    everything = [run for own in runs.values() for run in own]
    broken = [f"{name}, {line}" for name, own in runs.items() for run in own for line in run.broken]
    accuracy = {name: fmean(run.accuracy for run in own) for name, own in runs.items()}
    honest, poisoned = accuracy["honest-four"], accuracy["poisoner"]
    caught = [run.is_convicted for name in FAKERS for run in runs[name]]
    return {
        "runs": {
            "count": len(everything),
            "mean_cpu_seconds": fmean(run.cpu_seconds for run in everything),
            "mean_accuracy": accuracy,
            "broken": broken,
            "ok": not broken,
        },
        "poisoner": {"honest": honest, "poisoned": poisoned, "ok": abs(honest - poisoned) <= 0.01},
        "fakers": {"runs": len(caught), "caught": sum(caught), "ok": fmean(caught) >= 0.99},
        "nonce_grinder": compare_shares(runs["nonce-grinder"]),
        "message_grinder": compare_shares(runs["message-grinder"]),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    # The roles warn of every cheater that they meet.
    logging.disable(logging.WARNING)
    runs: dict[str, list[Measured]] = defaultdict(list)
    for seed in range(parser.parse_args().seeds):
        for name, scenario in (SCENARIOS | CONTROLS).items():
            runs[name].append(run := measure(scenario, seed))
            print(name, seed, f"{run.cpu_seconds:.1f} s", *run.broken or ["ok"], file=sys.stderr)
        # After every seed, so that an interrupted benchmark keeps its figures.
        save("simulation", summarise(runs))
    return 0 if all(part["ok"] for part in summarise(runs).values()) else 1


if __name__ == "__main__":
    sys.exit(main())
