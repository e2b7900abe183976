"""Many simulated sites with churn, whose founder leaves for good. They must keep one chain.

    python -m benchmarks.many_sites [--sites N] [--rounds N] [--seed SEED]

It is the scenario `founder-leaves` at a larger size, and exits 1 if an expectation or an invariant breaks.
"""

import argparse
import logging
import sys

from actors.runtime.tuning import tune_process
from actors.simulator.run import run_scenario
from actors.simulator.scenarios.between_sites import make_founder_leaves
from benchmarks.harness import save


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sites", type=int, default=50)
    parser.add_argument("--rounds", type=int, default=2, help="of churn before the founder leaves, and after")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    tune_process()
    simulation = run_scenario(make_founder_leaves(arguments.sites, arguments.rounds), arguments.seed)
    head, lines = simulation.event_log.find_best_replica()[1], simulation.sites.lines
    figures = {
        "sites": len(lines),
        "stops": sum(event.endswith(" stops") for _, event in simulation.event_log.timeline),
        "height": head.tip.height,
        "final_height": head.checkpoint_height,
        "most_received_bytes": max(line.received_bytes for line in lines.values()),
    }
    save("many-sites", {**figures, "outcome": simulation.outcome, "broken": simulation.broken})
    return 1 if simulation.broken else 0


if __name__ == "__main__":
    sys.exit(main())
