"""Random runs that mix cheaters with faults. None may lose a coin or take an honest node's stake.

    python -m benchmarks.mixed_faults [--first SEED] [--runs N]

Ten seeds in a row share their keys and cheaters, and differ in their faults. A run takes about 3 s of one
core. It exits 1 if an invariant breaks.
"""

import argparse
import logging
import multiprocessing
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from random import Random

from msgspec.structs import replace

from actors.runtime.tuning import tune_process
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
from actors.simulator.world import START_MS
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
_FAMILY_RUNS = 10
_STUCK_MS = 300_000

# The task's outcome, and the breaches.
Verdict = tuple[str, list[str]]


def draw_setting(seed: int) -> ScenarioSetting:
    random = Random(seed)
    choices = [(host, name) for host, names in _CANDIDATES.items() for name in names]
    cheaters = dict(random.sample(choices, random.randint(1, 3)))
    definition = define_task(epochs=3)
    return ScenarioSetting(
        replace(definition, safeguards=FullAssurance("replicas")) if random.random() < 0.25 else definition,
        # Three cannot outvote one who lies.
        supervisors=4 if "supervisor-3" in cheaters else 3,
        params=_PARAMS,
        iteration_ms=80,
        cheaters={host: CHEATERS[name] for host, name in cheaters.items()},
        spare_supervisors=1,
    )


def _suffer(simulation: Simulation, seed: int) -> Verdict:
    """Faults from now on, and then the rest of the run. No fault excuses the loss of an honest stake here."""
    simulation.world.random.seed(f"faults {seed}")
    inject_faults(simulation, simulation.world.random.randint(1, 3))
    try:
        simulation.finish()
    except OverdueError as overdue:
        return "overdue", [str(overdue)]
    checks = (check_tasks_end, check_replicas_agree, check_coins_are_conserved, check_blocks_replay)
    breaches = [breach for check in checks for breach in check(simulation)]
    losses = [f"honest {name} loses stake ({offence})" for name, offence in list_honest_losses(simulation)]
    return simulation.task.outcome, breaches + losses


def _branch_off(simulation: Simulation, seed: int) -> Verdict:
    """Run in a fork of this process, which leaves the simulation here as it was."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    fork = multiprocessing.get_context("fork").Process(target=lambda: sender.send(_suffer(simulation, seed)))
    with receiver:
        with sender:
            fork.start()
        try:
            verdict: Verdict = receiver.recv()
        except EOFError:
            verdict = "crashed", ["the run raised an error"]
    fork.join()
    return verdict


def run_family(family: int, seeds: Iterable[int]) -> Iterator[tuple[int, Verdict]]:
    """The runs of a family are alike until their faults begin, so that part is simulated only once."""
    simulation, onsets = Simulation(draw_setting(family), family), defaultdict(list)
    for seed in seeds:
        random = Random(f"onset {seed}")
        onsets[random.choice(_PHASES)].append((random.randint(0, 2_000), seed))
    due: list[tuple[int, int]] = []
    while onsets or due:
        now_ms, reached = simulation.world.now_ms, _list_reached(simulation)
        due += [(now_ms + delay_ms, seed) for phase in reached for delay_ms, seed in onsets.pop(phase, ())]
        yield from ((seed, _branch_off(simulation, seed)) for time_ms, seed in due if time_ms <= now_ms)
        due = [it for it in due if it[0] > now_ms]
        simulation.wait(100)


def _list_reached(simulation: Simulation) -> tuple[str, ...]:
    """A task that is stuck counts as through, so that its runs go on and report it."""
    phase = simulation.task.phase if simulation.records else None
    if phase in ("settling", "closed") or simulation.world.now_ms > START_MS + _STUCK_MS:
        return _PHASES
    return _PHASES[: _PHASES.index(phase) + 1] if phase else ()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=3_000)
    arguments, outcomes, broken = parser.parse_args(), Counter[str](), list[str]()
    logging.disable(logging.WARNING)
    tune_process()
    seeds = range(arguments.first, arguments.first + arguments.runs)
    for family, members in groupby(seeds, lambda seed: seed // _FAMILY_RUNS):
        for seed, (outcome, breaches) in run_family(family, members):
            outcomes[outcome] += 1
            broken += [f"seed {seed}: {breach}" for breach in breaches]
            print(seed, outcome, *breaches, file=sys.stderr)
    save(f"mixed-faults-{arguments.first}", {"outcomes": outcomes, "broken": broken})
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
