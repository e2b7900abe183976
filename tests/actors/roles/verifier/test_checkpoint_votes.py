from actors.core import wire
from actors.core.context import RoleSetup, Send
from actors.roles.verifier.role import Verifier
from actors.simulator.disk import MemoryStore
from chain.ledger.types.transactions import CheckpointVote
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger.cast import KEYS, REPLICAS
from tests.chain.ledger.test_checkpoints import split


def start_and_show(keys, disk, chain):
    """Start a verifier from its disk, show it a chain, and return the blocks that it votes for."""
    bench = Bench.following(chain)
    bench.tell(keys, wire.Follow(None, (), False))
    views = [wire.pack(REPLICAS[0], chain.network, view) for view in bench.heard(keys, wire.View)]
    verifier = Verifier(RoleSetup(keys, chain.genesis, disk, (REPLICAS[0].node,), ()))
    output = verifier.handle(bench.now_ms, views)
    disk.commit(output.writes)
    sent = [wire.unpack(chain.network, it.packet)[1] for it in output.effects if isinstance(it, Send)]
    posted = [it.body.payload for each in sent if isinstance(each, wire.Submit) for it in each.transactions]
    return [it.block for it in posted if isinstance(it, CheckpointVote)]


def test_a_verifier_votes_for_one_fork_only_even_across_restarts():
    left, right = split()
    poll, disk = left.head.checkpoint_poll, MemoryStore()
    votes = [start_and_show(KEYS[poll.seats[0]], disk, fork) for fork in (left, right, left)]
    assert votes == [[poll.block], [], [poll.block]]
