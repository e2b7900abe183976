"""Dishonest roles, each a small override of an honest one. They run in the simulator and on Ray alike.

Honest code has no switch for cheating. A cheater subclasses a role or one of its parts, and replaces a method
or two. `CHEATERS` lists them under the names that `roles=` takes, which are also their scenarios' names.

- `overrides.py` puts a dishonest trainer or session into a miner. Start there, then read `iterations.py`.
- Miners fake their training in `iterations.py` and `quiet.py`, go after unearned blocks in `blocks.py`, and
  sign two messages for one iteration in `equivocator.py`.
- `supervisors.py` lies about slots and keys, and `idlers.py` has nodes who skip their duties.
- `captors.py` has supervisors who hold most of a committee.
- `client.py` withholds its test data or jams the draws, and `replica.py` releases a fork.

Miners and supervisors among them cheat in clients' tasks only, and keep the standing task going.
"""

from actors.core.role import Role
from actors.simulator.cheaters import blocks, idlers, iterations, quiet, supervisors
from actors.simulator.cheaters.client import WithholdingClient
from actors.simulator.cheaters.equivocator import Equivocator
from actors.simulator.cheaters.replica import LongRangeForker

CHEATERS: dict[str, type[Role]] = {
    "free-rider": iterations.FreeRider,
    "late-free-rider": iterations.LateFreeRider,
    "echo": iterations.Echo,
    "poisoner": iterations.Poisoner,
    "subtle-poisoner": iterations.SubtlePoisoner,
    "one-fake-iteration": iterations.OneFakeIteration,
    "weight-swap": quiet.WeightSwapper,
    "quiet-fake": quiet.QuietFaker,
    "slow-miner": quiet.Dawdler,
    "nonce-grinder": blocks.NonceGrinder,
    "pretrained-model": iterations.PretrainedModel,
    "equivocator": Equivocator,
    "block-spam": blocks.BlockSpammer,
    "lazy-verifier": idlers.LazyVerifier,
    "lazy-auditor": idlers.LazyAuditor,
    "idle-supervisor": idlers.IdleSupervisor,
    "false-verdict": idlers.ExcusingEvaluator,
    "lying-leader": supervisors.LyingLeader,
    "bad-dkg-share": supervisors.BadDealer,
    "false-complaint": supervisors.FalseAccuser,
    "copying-evaluator": idlers.CopyingEvaluator,
    "cheating-client": WithholdingClient,
    "long-range-fork": LongRangeForker,
}
