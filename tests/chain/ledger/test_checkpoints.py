import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.hashes import hash_of
from chain.errors import Reason
from chain.ledger.rules.checkpoints import compute_lapse_height, compute_release_height
from chain.ledger.state.tables import BONDS, VALIDATORS, height_key
from chain.ledger.types import transactions as tx
from chain.ledger.versions import RULEBOOK
from chain.params import COIN
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, KEYS, MINERS, VERIFIERS, make_nodes
from tests.chain.ledger.kit import FIRST_RELEASE, Chain

POOL = make_nodes("validator", 30)
STAKE_ATOMS = 10 * COIN


def vote(chain, nodes=None):
    """On the open poll. By default all of its validators vote."""
    poll = chain.head.checkpoint_poll
    nodes = dict.fromkeys(poll.seats) if nodes is None else nodes
    return [chain.sign(KEYS[node], tx.CheckpointVote(poll.height, poll.block)) for node in nodes]


def report(chain, first, second):
    shown = (first.body.payload, first.signature, second.body.payload, second.signature)
    return chain.sign(BOB, tx.ReportDoubleVote(first.signer, *shown))


def start_pool(rulebook=RULEBOOK, **params):
    """At height 4, with checkpoint 2 final and 30 holders of one ticket each."""
    chain = Chain(rulebook=rulebook, checkpoint_blocks=2, checkpoint_depth_blocks=1, **params)
    chain.mine(chain.pay(ALICE, tx.Transfer(), 0, [tx.Output(keys.node, STAKE_ATOMS) for keys in POOL]))
    chain.mine(*(steps.buy(chain, keys, "verifier") for keys in POOL))
    chain.mine()
    chain.mine(*vote(chain, list(dict.fromkeys(chain.head.checkpoint_poll.seats))[:9]))
    return chain


def split(rulebook=RULEBOOK, **params):
    """Two forks, each with an open poll on its own block 6."""
    left = start_pool(rulebook, **params)
    left.mine_to(5)
    right, votes = left.fork(), vote(left, list(dict.fromkeys(left.head.checkpoint_poll.seats))[:9])
    for fork, miner in ((left, MINERS[0]), (right, MINERS[1])):
        fork.mine(*votes, miner=miner)
        fork.mine()
        assert (fork.head.checkpoint_height, fork.head.checkpoint_poll.height) == (4, 6)
    return left, right


def double_vote(left, right):
    node = left.head.checkpoint_poll.seats[0]
    return *vote(left, [node]), *vote(right, [node])


@pytest.mark.parametrize("rulebook", [FIRST_RELEASE, RULEBOOK])
def test_a_checkpoint_takes_nine_of_twelve_validators(rulebook):
    chain = split(rulebook)[0]
    votes, enough = vote(chain), chain.fork()
    assert len(votes) == 12
    chain.mine(*votes[:8])
    enough.mine(*votes[:9])
    assert (chain.head.checkpoint_height, enough.head.checkpoint_height) == (4, 6)


@pytest.mark.parametrize("rulebook", [FIRST_RELEASE, RULEBOOK])
def test_checkpoint_votes(rulebook):
    chain = Chain(rulebook=rulebook, checkpoint_blocks=2, checkpoint_depth_blocks=1)
    chain.mine_to(2)
    assert chain.head.checkpoint_poll is None
    chain.mine()
    wanted = tx.CheckpointVote(2, chain.blocks[1].block.hash)
    honest = chain.sign(VERIFIERS[0], wanted)
    assert chain.rejection(honest, honest) is Reason.DUPLICATE
    assert chain.rejection(chain.sign(BOB, wanted)) is Reason.NOT_ASKED
    assert chain.rejection(chain.sign(VERIFIERS[0], replace(wanted, block=ZERO_HASH))) is Reason.UNKNOWN_BLOCK
    chain.mine(*(chain.sign(verifier, wanted) for verifier in VERIFIERS))
    assert chain.head.checkpoint_height == 2
    assert chain.rejection(honest) is Reason.UNKNOWN_BLOCK


@pytest.mark.parametrize(("rulebook", "is_shared"), [(FIRST_RELEASE, False), (RULEBOOK, True)])
def test_two_forks_have_the_same_validators(rulebook, is_shared):
    left, right = (fork.head.checkpoint_poll for fork in split(rulebook))
    assert left.block != right.block
    assert (set(left.seats) == set(right.seats)) == is_shared


def test_two_final_forks_cost_half_of_the_seats_their_stakes():
    left, right = split()
    here, there = vote(left), vote(right)
    left.mine(*here[:9])
    right.mine(*there[3:])
    assert left.head.checkpoint_height == right.head.checkpoint_height == 6
    left.mine(*(report(left, *pair) for pair in zip(here[3:9], there[3:9], strict=True)))
    assert [BONDS.get(left.state, it.signer) is None for it in here] == [False] * 3 + [True] * 6 + [False] * 3


def test_a_fork_cannot_skip_the_checkpoint_that_its_rival_made_final():
    """Otherwise two forks could be final at different heights, with no double vote."""
    fork = split()[1]
    fork.mine_to(11)
    later = tx.CheckpointVote(8, fork.blocks[7].block.hash)
    validator = KEYS[VALIDATORS.get(fork.state, height_key(8))[0]]
    assert fork.rejection(fork.sign(validator, later)) is Reason.UNKNOWN_BLOCK
    fork.mine(*vote(fork)[:9])
    assert fork.rejection(fork.sign(validator, later)) is None


def test_finality_goes_on_once_a_deserted_poll_has_lapsed():
    chain = split()[0]
    chain.mine_to(compute_lapse_height(chain.params, 6) - 1)
    assert chain.head.checkpoint_poll.height == 6
    late = vote(chain)[0]
    chain.mine()
    assert (chain.head.checkpoint_height, chain.rejection(late)) == (4, Reason.UNKNOWN_BLOCK)
    chain.mine(*vote(chain)[:9])
    assert chain.head.checkpoint_height == 8


def test_a_double_vote_burns_the_stake_once():
    left, right = split()
    first, second = double_vote(left, right)
    evidence, unreported = report(left, first, second), left.fork()
    left.mine(evidence)
    unreported.mine()
    assert unreported.balance(KEYS[first.signer]) - left.balance(KEYS[first.signer]) == STAKE_ATOMS
    assert unreported.head.supply_atoms - left.head.supply_atoms == STAKE_ATOMS
    assert left.rejection(evidence) is Reason.NOT_A_MEMBER


def test_old_votes_do_not_take_a_new_bond():
    left, right = split()
    first, second = double_vote(left, right)
    BONDS.put(left.state, first.signer, replace(BONDS.get(left.state, first.signer), first_height=6))
    assert left.rejection(report(left, first, second)) is Reason.NOT_A_MEMBER


def test_honest_votes_are_no_evidence():
    left, right = split()
    first, second = double_vote(left, right)
    later = left.sign(KEYS[first.signer], replace(second.body.payload, height=8))
    others = left.sign(BOB, second.body.payload)
    elsewhere = Chain("another network").sign(KEYS[first.signer], second.body.payload)
    assert left.rejection(report(left, first, first)) is Reason.NO_CONFLICT
    assert left.rejection(report(left, first, later)) is Reason.NO_CONFLICT
    for forged in (others, elsewhere):
        assert left.rejection(report(left, first, forged)) is Reason.BAD_SIGNATURE
        assert (
            left.rejection(report(left, replace(forged, signer=first.signer), first)) is Reason.BAD_SIGNATURE
        )


def test_a_stake_can_be_taken_until_it_can_be_spent():
    """The ticket would have expired long before, and no draw can make a seat of it."""
    left, right = split(ticket_expiry_blocks=4)
    first, second = double_vote(left, right)
    validator, evidence = KEYS[first.signer], report(left, first, second)
    assert left.tickets(validator) == []
    ticket = BONDS.get(left.state, validator.node).ticket
    spent = left.sign(validator, tx.Transfer(), [tx.OutPoint(hash_of("refund", ticket), 0)])
    left.mine_to(compute_release_height(left.params, 6) - 2)
    assert (left.rejection(evidence), left.rejection(spent)) == (None, Reason.IMMATURE_SPEND)
    left.mine()
    assert (left.rejection(evidence), left.rejection(spent)) == (Reason.NOT_A_MEMBER, None)


def test_a_validator_who_serves_again_keeps_one_bond():
    chain = Chain(checkpoint_blocks=2, checkpoint_depth_blocks=1)
    chain.mine(steps.buy(chain, VERIFIERS[0], "verifier", 4))
    chain.mine_to(6)
    assert len(chain.tickets(VERIFIERS[0])) == 3
    assert BONDS.get(chain.state, VERIFIERS[0].node).release_height == compute_release_height(chain.params, 8)


def test_rival_upgrades_appoint_the_same_first_validators():
    left = start_pool(FIRST_RELEASE)
    right = left.fork()
    for fork, miner in ((left, MINERS[0]), (right, MINERS[1])):
        fork.rulebook = RULEBOOK
        fork.mine(miner=miner)
        assert fork.head.checkpoint_poll is None
        fork.mine_to(7)
    assert left.head.checkpoint_poll.seats == right.head.checkpoint_poll.seats
    assert all(BONDS.get(left.state, node) for node in left.head.checkpoint_poll.seats)
