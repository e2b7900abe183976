"""Random runs that mix cheaters with faults. None may lose a coin or take an honest node's stake.

    python -m benchmarks.mixed_faults [--first SEED] [--runs N]

A run takes about 4 s of one core. It exits 1 if an invariant breaks.
"""

import argparse
import logging
import sys
from collections import Counter
from random import Random

from msgspec.structs import replace

from actors.simulator.cheaters import CHEATERS
from actors.simulator.invariants import (
    check_blocks_replay,
    check_coins_are_conserved,
    check_replicas_agree,
    check_tasks_end,
    list_honest_losses,
)
from actors.simulator.scenarios.faults import inject_faults
from actors.simulator.setting import REAL_AUDITS, ScenarioSetting, define_task
from actors.simulator.simulation import OverdueError, Simulation
from benchmarks.harness import save
from chain.params import LOCAL
from chain.task.spec.definition import FullAssurance

# One of each role at most, which stays within the threat model's assumptions.
_CANDIDATES = {
    "miner-2": (
        *("free-rider", "late-free-rider", "echo", "poisoner", "subtle-poisoner", "one-fake-iteration"),
        *("weight-swap", "quiet-fake", "slow-miner", "nonce-grinder", "equivocator", "block-spam"),
    ),
    "supervisor-3": ("lying-leader", "bad-dkg-share", "false-complaint", "idle-supervisor"),
    "verifier-2": ("lazy-verifier", "lazy-auditor"),
    "evaluator-2": ("copying-evaluator", "false-verdict"),
    "client-0": ("cheating-client",),
}
# The chain's deadlines are the preset's own, since a fine for missing a shortened one would show nothing.
# Blocks and slots are what a run spends its time on, so the standing task makes no more than it needs.
_PARAMS = replace(
    REAL_AUDITS,
    step_timeout_ms=LOCAL.step_timeout_ms,
    late_reveal_ms=LOCAL.late_reveal_ms,
    block_interval_ms=2_000,
    client_block_interval_ms=2_000,
    commitment_iterations=1,
    standing_iteration_ms=700,
    standing_slot_interval_ms=1_000,
)
# Faults begin in one of these phases. Training has the most that can go wrong.
_PHASES = ("recruiting", "keying", "training", "training", "training", "evaluating")


def draw_setting(seed: int) -> ScenarioSetting:
    random = Random(seed)
    choices = [(host, name) for host, names in _CANDIDATES.items() for name in names]
    cheaters = dict(random.sample(choices, random.randint(1, 3)))
    definition = define_task(epochs=3)
    return ScenarioSetting(
        replace(definition, safeguards=FullAssurance("replicas")) if random.random() < 0.25 else definition,
        supervisors=4,
        params=_PARAMS,
        iteration_ms=80,
        cheaters={host: CHEATERS[name] for host, name in cheaters.items()},
        spare_supervisors=1,
    )


def _strike(simulation: Simulation) -> None:
    random = simulation.world.random
    phase = random.choice(_PHASES)
    simulation.wait_until(
        lambda: simulation.records and simulation.task.phase in (phase, "closed"), f"the task is {phase}"
    )
    simulation.wait(random.randint(0, 2_000))
    inject_faults(simulation, random.randint(1, 3))


def run(seed: int) -> tuple[str, list[str]]:
    """The task's outcome, and the breaches. No fault excuses the loss of an honest stake here."""
    simulation = Simulation(draw_setting(seed), seed)
    try:
        _strike(simulation)
        simulation.finish()
    except OverdueError as overdue:
        return "overdue", [str(overdue)]
    checks = (check_tasks_end, check_replicas_agree, check_coins_are_conserved, check_blocks_replay)
    breaches = [breach for check in checks for breach in check(simulation)]
    losses = [f"honest {name} loses stake ({offence})" for name, offence in list_honest_losses(simulation)]
    return simulation.task.outcome, breaches + losses


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=3_000)
    arguments, outcomes, broken = parser.parse_args(), Counter[str](), list[str]()
    logging.disable(logging.WARNING)
    for seed in range(arguments.first, arguments.first + arguments.runs):
        outcome, breaches = run(seed)
        outcomes[outcome] += 1
        broken += [f"seed {seed}: {breach}" for breach in breaches]
        print(seed, outcome, *breaches, file=sys.stderr)
    save(f"mixed-faults-{arguments.first}", {"outcomes": outcomes, "broken": broken})
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
