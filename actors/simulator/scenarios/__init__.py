"""The named runs of `pouw simulate`: each stages one attack or fault, and says what must come of it.

Start at `scenario.py`, which says what a scenario is, and then read `MINER_CRASH` in `faults.py`.

- In `faults.py` everyone is honest, and machines or the network fail.
- In `false_work.py` miners fake their training, and in `false_blocks.py` the attack is on blocks.
- In `false_witness.py` supervisors, evaluators or the client lie.
- `quiet_cheats.py`, `captures.py`, `false_orders.py`, `idling.py` and `finality.py` have the cheats that are
  out for profit. Those run with the real share of spot checks.
- In `absent_client.py` the network has several owners, and the client leaves while its task runs.
- In `between_sites.py` the network has several owners, who come and go.
- `upgrades.py` changes the rules in the middle of a task.

`expectations.py` has the checks that several of them share. `SCENARIOS` below lists them all by name.
"""

from actors.simulator.scenarios import (
    absent_client,
    between_sites,
    captures,
    false_blocks,
    false_orders,
    false_witness,
    false_work,
    faults,
    finality,
    idling,
    quiet_cheats,
    upgrades,
)
from actors.simulator.scenarios.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {
    "honest": faults.HONEST,
    "free-rider": false_work.FREE_RIDER,
    "late-free-rider": false_work.LATE_FREE_RIDER,
    "echo": false_work.ECHO,
    "poisoner": false_work.POISONER,
    "subtle-poisoner": false_work.SUBTLE_POISONER,
    "one-fake-iteration": false_work.ONE_FAKE_ITERATION,
    "nonce-grinder": false_blocks.NONCE_GRINDER,
    "pretrained-model": false_work.PRETRAINED_MODEL,
    "equivocator": false_work.EQUIVOCATOR,
    "block-spam": false_blocks.BLOCK_SPAM,
    "lazy-verifier": false_blocks.LAZY_VERIFIER,
    "lying-leader": false_witness.LYING_LEADER,
    "bad-dkg-share": false_witness.BAD_DKG_SHARE,
    "false-complaint": false_witness.FALSE_COMPLAINT,
    "copying-evaluator": false_witness.COPYING_EVALUATOR,
    "cheating-client": false_witness.CHEATING_CLIENT,
    "long-range-fork": false_blocks.LONG_RANGE_FORK,
    **quiet_cheats.SCENARIOS,
    **captures.SCENARIOS,
    **false_orders.SCENARIOS,
    **idling.SCENARIOS,
    **finality.SCENARIOS,
    "miner-crash": faults.MINER_CRASH,
    "supervisor-crash": faults.SUPERVISOR_CRASH,
    "partition": faults.PARTITION,
    "dos-pause": faults.DOS_PAUSE,
    "absent-client": absent_client.ABSENT_CLIENT,
    **between_sites.SCENARIOS,
    "upgrade": upgrades.UPGRADE,
    "chaos": faults.CHAOS,
}
