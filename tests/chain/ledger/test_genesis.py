import pytest
from msgspec.structs import astuple, replace

from chain.codec import encode
from chain.errors import Invalid, Reason
from chain.ledger.genesis import check_genesis, decode_genesis, locate_genesis_coin
from chain.ledger.state.tables import BLOCK_INDEX, height_key
from chain.params import COIN, LOCAL, MAX_ATOMS, PAPER, PRESETS
from tests.chain.ledger import steps
from tests.chain.ledger.cast import found_network
from tests.chain.ledger.kit import Chain, find_reason


@pytest.mark.parametrize("params", PRESETS.values(), ids=PRESETS)
def test_each_preset_founds_a_network(params):
    genesis = found_network(params)
    assert decode_genesis(encode(genesis)).hash == genesis.hash


def test_a_chain_begins_with_its_genesis_block_indexed_and_no_work_or_tickets():
    chain = Chain()
    assert BLOCK_INDEX.get(chain.state, height_key(0)) == chain.head.tip
    assert (chain.head.work, chain.head.previous_ticket_pool) == (bytes(32), 0)


def test_a_task_runs_to_its_payment_under_the_papers_constants():
    """But for the cost of finding a block."""
    params = replace(PAPER, easiest_bits=LOCAL.easiest_bits, batch_bytes_per_nonce=34)
    chain = Chain(genesis=found_network(params))
    chain.mine(*steps.buy_all(chain))
    chain.mine_to(128)
    task = steps.post(chain)
    assert Reason.NOT_SELECTED in {chain.rejection(steps.join(chain, task, it)) for it in steps.WORKERS}
    # After seven rounds, a bar that began at 100 times the draw is below every ticket.
    chain.run_clock_to(chain.head.clock_ms + 7 * PAPER.draw_round_ms)
    steps.seat(chain, task, steps.WORKERS)
    steps.run_dkg(chain, task)
    chain.mine(steps.record(chain, task, ending="trained"))
    chain.run_clock_to(chain.head.clock_ms + 7 * PAPER.draw_round_ms)
    steps.evaluate(chain, task)
    assert steps.charge(chain, task)[steps.JUDGES[0]] == PAPER.min_ticket_atoms + 300_833_333


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"miners_percent": 80}, None),
        ({"miners_percent": 81}, Reason.BAD_GENESIS),
        ({"verifiers_subsidy_percent": 90}, None),
        ({"verifiers_subsidy_percent": 91}, Reason.BAD_GENESIS),
        ({"checkpoint_quorum": 12}, None),
        ({"checkpoint_quorum": 13}, Reason.BAD_GENESIS),
        ({"easiest_bits": 0}, Reason.BAD_GENESIS),
        ({"easiest_bits": 0x01000000}, Reason.BAD_GENESIS),
        ({"easiest_bits": 0x01010000}, None),
        ({"easiest_bits": 0x20000100}, Reason.BAD_GENESIS),
        ({"easiest_bits": 0x21010000}, Reason.BAD_GENESIS),
        ({"subsidy_atoms": 10**13}, Reason.BAD_GENESIS),
        ({"block_interval_ms": 0}, Reason.MALFORMED),
        ({"min_ticket_atoms": 0}, Reason.MALFORMED),
        ({"no_show_percent": 0}, Reason.MALFORMED),
    ],
)
def test_constants_that_would_break_the_rules(change, reason):
    assert find_reason(found_network, replace(LOCAL, **change)) is reason


@pytest.mark.parametrize(("excess", "reason"), [(0, None), (1, Reason.BAD_GENESIS)])
def test_the_first_coins_and_all_subsidies_fit_the_largest_amount(excess, reason):
    genesis = found_network(LOCAL)
    coin = replace(genesis.coins[0], atoms=MAX_ATOMS - 21_000_000 * COIN + excess)
    assert find_reason(check_genesis, replace(genesis, coins=(coin,))) is reason


def test_a_network_needs_a_verifier():
    assert find_reason(check_genesis, replace(found_network(LOCAL), verifiers=())) is Reason.BAD_GENESIS


def test_a_newer_genesis_block_is_refused_by_name_whatever_its_fields():
    newer = encode((2, "a new field", *astuple(found_network(LOCAL))[1:]))
    with pytest.raises(
        Invalid, match="the genesis block has format version 2, and this release reads up to 1"
    ):
        decode_genesis(newer)
    assert find_reason(decode_genesis, newer) is Reason.NEWER_VERSION


def test_there_may_be_more_genesis_coins_than_a_transaction_has_outputs():
    places = {locate_genesis_coin(found_network(LOCAL), index) for index in (0, 65_535, 65_536, 999_999)}
    assert len(places) == 4
    assert max(place.index for place in places) == 65_535
