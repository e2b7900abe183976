"""Random runs that mix cheaters with faults. None may lose a coin or take an honest node's stake.

    python -m benchmarks.mixed_faults [--first SEED] [--runs N]

A run takes about 5 s of one core. It exits 1 if an invariant breaks.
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
from actors.simulator.scenarios.faults import make_chaos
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
_PARAMS = replace(REAL_AUDITS, step_timeout_ms=LOCAL.step_timeout_ms, late_reveal_ms=LOCAL.late_reveal_ms)


def draw_setting(seed: int) -> ScenarioSetting:
    random = Random(seed)
    hosts = random.sample(sorted(_CANDIDATES), random.randint(1, 3))
    definition = define_task(epochs=3)
    return ScenarioSetting(
        replace(definition, safeguards=FullAssurance("replicas")) if random.random() < 0.25 else definition,
        supervisors=4,
        params=_PARAMS,
        iteration_ms=80,
        cheaters={host: CHEATERS[random.choice(_CANDIDATES[host])] for host in hosts},
        spare_supervisors=1,
    )


def run(seed: int) -> tuple[str, list[str]]:
    """The task's outcome, and the breaches. No fault excuses the loss of an honest stake here."""
    simulation = Simulation(draw_setting(seed), seed)
    make_chaos(simulation)
    try:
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
