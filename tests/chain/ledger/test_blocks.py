"""Blocks with one fault each, at the limit and one past it."""

from itertools import permutations

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH, encode
from chain.crypto.signed import sign
from chain.errors import Invalid, Reason
from chain.ledger.rules.difficulty import compute_work, find_wanted_gap_ms
from chain.ledger.transition import apply_block, check_not_from_future, is_better_chain, rank_sibling
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import compute_merkle_root, peek_block_version
from chain.ledger.versions import CURRENT_RULES
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, MINERS, STRANGER
from tests.chain.ledger.kit import Chain, find_reason

# A batch of the standing task has 32 rows of 68 bytes, and the kit gives a nonce for every 34 bytes.
NONCES = 64


def add_to_first_output(atoms):
    def edit(coinbase):
        first, *others = coinbase.outputs
        return replace(coinbase, outputs=(replace(first, atoms=first.atoms + atoms), *others))

    return edit


def keep_all_for_the_miner(coinbase):
    return replace(coinbase, outputs=(tx.Output(MINERS[0].node, coinbase.output_atoms),))


MINED_WITH = {
    "nothing wrong": ({}, None),
    "newer version": ({"header": {"version": CURRENT_RULES.version + 1}}, Reason.WRONG_RULES),
    "older version": ({"header": {"version": 1}}, Reason.WRONG_RULES),
    "no version": ({"header": {"version": 0}}, Reason.WRONG_RULES),
    "unknown parent": ({"header": {"parent": ZERO_HASH}}, Reason.UNKNOWN_PARENT),
    "height too low": ({"header": {"height": 1}}, Reason.WRONG_HEIGHT),
    "height too high": ({"header": {"height": 3}}, Reason.WRONG_HEIGHT),
    "1 ms after its parent": ({"gap_ms": 1}, None),
    "at its parent's time": ({"gap_ms": 0}, Reason.TIME_TOO_EARLY),
    "target one too easy": ({"header": {"bits": 0x20200000}}, Reason.WRONG_TARGET),
    "target one too hard": ({"header": {"bits": 0x201FFFFE}}, Reason.WRONG_TARGET),
    "insufficient work": ({"is_lucky": False}, Reason.INSUFFICIENT_WORK),
    "last nonce": ({"nonce_index": NONCES - 1}, None),
    "nonce past the limit": ({"nonce_index": NONCES}, Reason.NONCE_PAST_LIMIT),
    "nonce before the first": ({"nonce_index": -1}, Reason.NONCE_PAST_LIMIT),
    "a diverged iteration": ({"divergence": "loss"}, Reason.NONCE_PAST_LIMIT),
    "changed zero-nonce block": ({"committed": b"z" * 32}, Reason.CHANGED_ZERO_NONCE_BLOCK),
    "committed too late": ({"lag": 1}, Reason.BROKEN_SEQUENCE),
    "committed too early": ({"lag": 3}, Reason.BROKEN_SEQUENCE),
    "beacon of all supervisors": ({"signers": 3}, None),
    "beacon of too few": ({"signers": 1}, Reason.FALSE_BEACON),
    "miner from outside the task": ({"miner": MINERS[2]}, Reason.NOT_A_MEMBER),
    "wrong Merkle root": ({"header": {"merkle_root": ZERO_HASH}}, Reason.BAD_MERKLE_ROOT),
    "no transactions": ({"edit_body": lambda body: []}, Reason.MISSING_COINBASE),
    "no coinbase": ({"edit_body": lambda body: body[1:]}, Reason.MISSING_COINBASE),
    "coinbase last": ({"edit_body": lambda body: [*body[1:], body[0]]}, Reason.MISSING_COINBASE),
    "doubled coinbase": ({"edit_body": lambda body: [*body, body[0]]}, Reason.EXTRA_COINBASE),
    "coinbase one atom over": ({"edit_coinbase": add_to_first_output(1)}, Reason.COINBASE_OVERPAYS),
    "coinbase one atom short": ({"edit_coinbase": add_to_first_output(-1)}, Reason.WRONG_COINBASE),
    "coinbase without shares": ({"edit_coinbase": keep_all_for_the_miner}, Reason.WRONG_COINBASE),
    "coinbase of another height": (
        {"edit_coinbase": lambda coinbase: replace(coinbase, payload=tx.Coinbase(1))},
        Reason.WRONG_COINBASE,
    ),
    "parent's review left out": ({"edit_body": lambda body: body[:1]}, Reason.TOO_FEW_APPROVALS),
}


@pytest.mark.parametrize(("flaw", "reason"), MINED_WITH.values(), ids=MINED_WITH)
def test_block_mined_with(chain, flaw, reason):
    assert chain.rejection(chain.next_block(**flaw)) is reason


def break_signature(signed):
    return replace(signed, signature=bytes([signed.signature[0] ^ 1]) + signed.signature[1:])


PROOFS = {
    "another slot": (lambda work: {"slot": replace(work.slot, number=99)}, Reason.NOT_IN_HISTORY),
    "another lucky message": (lambda work: {"messages": work.messages[:-1]}, Reason.NOT_IN_HISTORY),
    "another place": (lambda work: {"inclusion": replace(work.inclusion, index=0)}, Reason.NOT_IN_HISTORY),
    "a gap": (lambda work: {"messages": (work.messages[0], *work.messages[::2])}, Reason.BROKEN_SEQUENCE),
    "an unknown task": (lambda work: {"task": ZERO_HASH}, Reason.UNKNOWN_TASK),
    "an unsigned commitment": (
        lambda work: {"messages": (break_signature(work.messages[0]), *work.messages[1:])},
        Reason.BAD_SIGNATURE,
    ),
}


@pytest.mark.parametrize(("change", "reason"), PROOFS.values(), ids=PROOFS)
def test_work_proof_with(chain, change, reason):
    block = chain.next_block()
    assert chain.rejection(replace(block, work=replace(block.work, **change(block.work)))) is reason


def test_work_for_one_task_is_none_for_another():
    chain, task = steps.bring_task_to("training")
    block = chain.next_block(task=task)
    assert chain.rejection(block) is None
    relabelled = replace(block, work=replace(block.work, task=chain.genesis.standing.task))
    assert chain.rejection(relabelled) is Reason.WRONG_SESSION


def test_a_block_from_a_clients_task_gives_its_child_the_longer_interval():
    chain, task = steps.bring_task_to("training")
    assert find_wanted_gap_ms(chain.params, chain.head.tip) == 1_000
    chain.mine(task=task)
    assert find_wanted_gap_ms(chain.params, chain.head.tip) == 1_500


def test_a_task_mines_only_while_it_trains():
    chain, task = steps.bring_task_to("training")
    chain.mine(steps.record(chain, task, ending="trained"), task=task)
    assert chain.task(task).blocks == 1
    assert chain.rejection(chain.next_block(task=task)) is Reason.WRONG_PHASE


def test_the_standing_task_never_ends(chain):
    chain.mine(steps.record(chain, chain.genesis.standing.task, ending="trained"))
    assert chain.rejection(chain.next_block()) is None


@pytest.mark.parametrize(("ahead_ms", "reason"), [(1_000, None), (1_001, Reason.TIME_IN_FUTURE)])
def test_time_in_the_future(chain, ahead_ms, reason):
    block = chain.next_block()
    now_ms = block.header.zero_nonce.time_ms - ahead_ms
    assert find_reason(check_not_from_future, chain.params, block, now_ms) is reason


@pytest.mark.parametrize(("excess", "reason"), [(0, None), (1, Reason.TOO_LARGE)])
def test_size(excess, reason):
    size = len(encode(Chain().next_block()))
    small = Chain(max_block_bytes=size - excess)
    assert small.rejection(small.next_block()) is reason


def test_a_repeated_trailing_transaction_condemns_only_that_copy(chain):
    """In Bitcoin's tree, a repeat of the last of an odd number leaves the root unchanged."""
    honest = chain.next_block(chain.transfer(ALICE, BOB, 5), chain.transfer(ALICE, BOB, 5, coin=1))
    twin = replace(honest, transactions=(*honest.transactions, honest.transactions[-1]))
    assert len(honest.transactions) % 2 == 1
    assert twin.hash == honest.hash
    assert compute_merkle_root(twin.transactions) != compute_merkle_root(honest.transactions)
    assert chain.rejection(twin) is Reason.BAD_MERKLE_ROOT
    assert chain.rejection(honest) is None


def test_double_spend_in_a_block(chain):
    block = chain.next_block(chain.transfer(ALICE, BOB, 5), chain.transfer(ALICE, STRANGER, 5))
    assert chain.rejection(block) is Reason.DOUBLE_SPEND


def test_coinbase_is_signed_by_the_miner(chain):
    by_another = chain.next_block(edit_body=lambda body: [sign(BOB, chain.network, body[0].body), *body[1:]])
    unsigned = chain.next_block(edit_body=lambda body: [break_signature(body[0]), *body[1:]])
    assert chain.rejection(by_another) is Reason.WRONG_COINBASE
    assert chain.rejection(unsigned) is Reason.BAD_SIGNATURE


def test_blocks_per_miner():
    chain = Chain(miner_block_limit=2, miner_block_window_ms=3_000)
    chain.mine()
    chain.mine()
    assert chain.rejection(chain.next_block(gap_ms=1_999)) is Reason.TOO_MANY_BLOCKS
    assert chain.rejection(chain.next_block(gap_ms=2_000)) is None
    assert chain.rejection(chain.next_block(gap_ms=1_000, miner=MINERS[1])) is None


def test_a_newer_block_is_refused_by_name(chain):
    with pytest.raises(Invalid, match="the block is of version 99, and the rules in force of 2"):
        apply_block(chain.rulebook, chain.genesis, chain.state, chain.next_block(header={"version": 99}))


def test_a_stored_blocks_version_is_read_before_the_rest(chain):
    assert peek_block_version(encode(chain.blocks[0])) == CURRENT_RULES.version
    assert find_reason(peek_block_version, b"junk") is Reason.MALFORMED


def test_the_head_keeps_the_sum_of_all_work_but_only_the_recent_blocks():
    chain = Chain(miner_block_limit=2)
    blocks = [chain.mine() for _ in range(10)]
    work = sum(compute_work(block.header.zero_nonce.bits) for block in blocks)
    assert chain.head.work == work.to_bytes(32, "big")
    assert [index_entry.height for index_entry in chain.head.recent] == list(range(3, 11))


def test_most_work_beats_most_blocks(chain):
    quick, slow = chain.fork(), chain.fork()
    for _ in range(5):
        quick.mine(gap_ms=250)
    slow.mine_to(quick.height + 1)
    assert is_better_chain(quick.head, slow.head)
    assert not is_better_chain(slow.head, quick.head)


def test_the_lower_hash_settles_a_tie(chain):
    rival = chain.fork()
    chain.mine()
    rival.mine(miner=MINERS[1])
    low, high = sorted([chain.head, rival.head], key=lambda head: head.tip.hash)
    assert [is_better_chain(*pair) for pair in [(low, high), (high, low), (low, low)]] == [True, False, False]


def test_miners_rank_siblings_as_replicas_choose_between_them(chain):
    for _ in range(5):
        chain.mine(gap_ms=250)
    forks = [chain.fork() for _ in range(6)]
    headers = [
        fork.mine(gap_ms=gap_ms).header
        for fork, gap_ms in zip(forks, [300, 301, 302, 1_600, 1_601, 1_800], strict=True)
    ]
    assert len({header.zero_nonce.bits for header in headers}) == 3
    for (one, header), (other, other_header) in permutations(zip(forks, headers, strict=True), 2):
        assert is_better_chain(one.head, other.head) == (rank_sibling(header) < rank_sibling(other_header))
