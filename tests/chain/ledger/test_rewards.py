"""The subsidy, who shares it, and the reviews that it depends on."""

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.ledger.rules.coinbase import compute_full_subsidy
from chain.ledger.rules.verifications import compute_digest, draw_verifiers
from chain.ledger.state.tables import VERIFICATIONS
from chain.ledger.types import transactions as tx
from chain.ledger.versions import RULEBOOK
from chain.params import COIN, LOCAL
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, KEYS, MINERS, SUPERVISORS, VERIFIERS
from tests.chain.ledger.kit import FIRST_RELEASE, PRECURSOR, Chain


def list_paid(block):
    return {KEYS[output.owner]: output.atoms for output in block.transactions[0].body.outputs}


def list_verifiers(chain):
    return [KEYS[node] for node in VERIFICATIONS.get(chain.state, chain.head.tip.hash).verifiers]


@pytest.mark.parametrize(
    ("height", "atoms"), [(209_999, 50 * COIN), (210_000, 25 * COIN), (6_929_999, 1), (6_930_000, 0)]
)
def test_halving_schedule(height, atoms):
    assert compute_full_subsidy(LOCAL, height) == atoms


def test_blocks_pay_the_halved_subsidy():
    chain = Chain(halving_blocks=2)
    assert [sum(list_paid(chain.mine()).values()) / COIN for _ in range(4)] == [50, 25, 25, 12.5]


def test_the_standing_task_pays_its_roles_from_subsidy_and_fees(chain):
    paid = list_paid(chain.mine(chain.transfer(ALICE, BOB, 1, fee=10 * COIN)))
    assert paid == {MINERS[0]: 48 * COIN, **dict.fromkeys([*VERIFIERS, *SUPERVISORS[:3]], 2 * COIN)}


def test_the_fees_of_a_block_add_up_and_are_not_minted(chain):
    supply = chain.head.supply_atoms
    block = chain.mine(*(chain.transfer(ALICE, BOB, 1, fee=5 * COIN, coin=coin) for coin in (0, 1)))
    assert (sum(list_paid(block).values()), chain.head.supply_atoms - supply) == (60 * COIN, 50 * COIN)


def test_fees_alone_pay_them_once_the_subsidy_ends():
    chain = Chain(subsidy_atoms=0)
    assert list_paid(chain.mine()) == {}
    paid = list_paid(chain.mine(chain.transfer(ALICE, BOB, 1, fee=100)))
    assert paid == {MINERS[0]: 82, **dict.fromkeys([*VERIFIERS, *SUPERVISORS[:3]], 3)}


def test_a_block_of_a_clients_task_pays_only_its_verifiers_and_the_fees_at_once():
    chain, task = steps.bring_task_to("training")
    paid = list_paid(chain.mine(chain.transfer(ALICE, BOB, 1, fee=10 * COIN), task=task, miner=MINERS[2]))
    assert paid == {MINERS[2]: 9 * COIN, **dict.fromkeys(VERIFIERS, 2 * COIN)}


SHORT_OF_ONE = [{"reveals": slice(2)}, {"digests": slice(2)}]
SHARE = 166_666_666


@pytest.mark.parametrize("some", SHORT_OF_ONE)
def test_under_the_first_rules_the_subsidy_is_scaled_by_approvals(some):
    chain = Chain(rulebook=FIRST_RELEASE)
    chain.mine()
    seats, chain.approval = list_verifiers(chain), chain.verification(chain.head.tip.hash, **some)
    before = chain.balance(MINERS[0])
    paid = list_paid(chain.mine(miner=MINERS[1]))
    assert sum(paid.values()) == 3_333_333_333
    assert [paid.get(seat) for seat in seats] == [SHARE, SHARE, None]
    assert chain.balance(MINERS[0]) == before


@pytest.mark.parametrize("some", SHORT_OF_ONE)
def test_a_missing_approval_changes_nobody_elses_pay_in_the_next_block(chain, some):
    seats, full = list_verifiers(chain), list_paid(chain.next_block(miner=MINERS[1]))
    chain.approval = chain.verification(chain.head.tip.hash, **some)
    assert full.pop(seats[2]) == SHARE
    assert list_paid(chain.mine(miner=MINERS[1])) == full


@pytest.mark.parametrize(
    ("some", "fined_thirds"), [({}, 0), ({"reveals": slice(2)}, 0), ({"digests": slice(2)}, 1)]
)
def test_a_miner_who_leaves_out_a_digest_is_fined_that_part_of_its_own_reward(chain, some, fined_thirds):
    reward = list_paid(chain.mine())[MINERS[0]]
    chain.approval = chain.verification(chain.head.tip.hash, **some)
    before, supply = chain.balance(MINERS[0]), chain.head.supply_atoms
    minted = sum(list_paid(chain.mine(miner=MINERS[1])).values())
    assert before - chain.balance(MINERS[0]) == reward * fined_thirds // 3
    assert chain.head.supply_atoms == supply + minted - reward * fined_thirds // 3


def test_a_reward_cannot_be_spent_ahead_of_its_fine():
    chain = Chain(coinbase_maturity_blocks=1)
    coinbase = chain.mine().transactions[0]
    spend = chain.sign(
        MINERS[0], tx.Transfer(), [tx.OutPoint(coinbase.id, 0)], [tx.Output(BOB.node, 39 * COIN)]
    )
    short = chain.verification(chain.head.tip.hash, digests=slice(2))[0]
    assert chain.rejection(spend, chain.approval[0]) is None
    assert chain.rejection(spend, short) is Reason.IMMATURE_SPEND
    assert chain.rejection(short, spend) is Reason.OVERSPENT


def test_a_miner_with_no_reward_has_no_fine():
    chain = Chain(verifiers_subsidy_percent=90, subsidy_atoms=300)
    chain.mine_to(2)
    chain.approval, before = (
        chain.verification(chain.head.tip.hash, digests=slice(2)),
        chain.balance(MINERS[0]),
    )
    chain.mine(miner=MINERS[1])
    assert chain.balance(MINERS[0]) == before


@pytest.mark.parametrize(
    ("rulebook", "digests", "paid"),
    [(RULEBOOK, slice(3), SHARE), (RULEBOOK, slice(2), 0), (FIRST_RELEASE, slice(3), 0)],
)
def test_an_approval_that_the_next_miner_leaves_out_is_paid_when_it_lands(rulebook, digests, paid):
    chain = Chain(rulebook=rulebook)
    chain.mine(*(steps.buy(chain, verifier, "verifier") for verifier in VERIFIERS))
    chain.mine()
    *chain.approval, late = chain.verification(chain.head.tip.hash, digests=digests)
    chain.mine()
    verifier = KEYS[late.signer]
    before = chain.balance(verifier)
    in_coinbase = list_paid(chain.mine(late))[verifier]
    assert chain.balance(verifier) - before - in_coinbase == paid
    assert chain.rejection(late) is not None


@pytest.mark.parametrize(("halving_height", "paid"), [(3, SHARE // 2), (4, SHARE)])
def test_a_late_approval_gets_the_share_of_the_block_that_left_it_out(halving_height, paid):
    chain = Chain(halving_blocks=halving_height)
    chain.mine(*(steps.buy(chain, verifier, "verifier") for verifier in VERIFIERS))
    chain.mine()
    *chain.approval, late = chain.approval
    assert chain.mine().height == 3
    verifier = KEYS[late.signer]
    before = chain.balance(verifier)
    in_coinbase = list_paid(chain.mine(late))[verifier]
    assert chain.balance(verifier) - before - in_coinbase == paid


@pytest.mark.parametrize("some", [{"reveals": slice(1)}, {"digests": slice(2), "reveals": slice(1, 3)}])
def test_no_block_builds_on_a_minority_of_approvals(chain, some):
    chain.approval = chain.verification(chain.head.tip.hash, **some)
    assert chain.rejection(chain.next_block()) is Reason.TOO_FEW_APPROVALS


def collect(chain, digests, signer=MINERS[0]):
    return chain.sign(signer, tx.CollectVerifications(chain.head.tip.hash, tuple(digests)))


def test_collections(chain):
    honest = chain.approval[0]
    first, second, _ = honest.body.payload.digests
    of_another_block = sign(KEYS[second.signer], chain.network, replace(second.body, block=ZERO_HASH))
    for collection, reason in [
        (collect(chain, [first, second]), None),
        (collect(chain, [first]), Reason.TOO_FEW_APPROVALS),
        (collect(chain, [first, first]), Reason.DUPLICATE),
        (collect(chain, [first, second], MINERS[1]), Reason.NOT_A_MEMBER),
        (collect(chain, [first, sign(BOB, chain.network, second.body)]), Reason.NOT_ASKED),
        (collect(chain, [first, of_another_block]), Reason.NOT_ASKED),
        (collect(chain, [first, replace(second, signature=first.signature)]), Reason.BAD_SIGNATURE),
        (chain.sign(MINERS[0], replace(honest.body.payload, block=ZERO_HASH)), Reason.UNKNOWN_BLOCK),
    ]:
        assert chain.rejection(collection) is reason
    assert chain.rejection(honest, collect(chain, [first, second])) is Reason.DUPLICATE


def test_reveals(chain):
    collection, reveal = chain.approval[:2]
    payload, verifier = reveal.body.payload, KEYS[reveal.signer]
    assert chain.rejection(reveal) is Reason.NOT_COLLECTED
    assert chain.rejection(collection, reveal, reveal) is Reason.DUPLICATE
    for false, reason in [
        (chain.sign(BOB, payload), Reason.NOT_ASKED),
        (chain.sign(verifier, replace(payload, precursor=ZERO_HASH)), Reason.WRONG_PRECURSOR),
        (chain.sign(verifier, replace(payload, collection=ZERO_HASH)), Reason.NOT_COLLECTED),
    ]:
        assert chain.rejection(collection, false) is reason


def test_a_copied_digest_approves_nothing(chain):
    block, seats = chain.head.tip.hash, list_verifiers(chain)
    digest = tx.VerifierDigest(block, compute_digest(seats[0].node, block, PRECURSOR))
    collection = collect(chain, [sign(seat, chain.network, digest) for seat in seats])
    reveal = tx.RevealPrecursor(block, collection.id, PRECURSOR)
    chain.approval = (collection, *(chain.sign(seat, reveal) for seat in seats))
    assert chain.rejection(chain.next_block()) is Reason.TOO_FEW_APPROVALS


def test_ticket_holders_come_before_stand_ins_and_a_miner_never_reviews_itself(chain):
    chain.mine(steps.buy(chain, ALICE, "verifier", 5), steps.buy(chain, MINERS[0], "verifier", 5))
    assert set(list_verifiers(chain)) == set(VERIFIERS)
    chain.mine()
    first, *stand_ins = list_verifiers(chain)
    assert first is ALICE
    assert len(set(stand_ins) & set(VERIFIERS)) == 2


def test_the_seed_picks_verifiers_among_the_tickets_that_were_live_at_its_height(chain):
    chain.mine(*(steps.buy(chain, holder, "verifier") for holder in MINERS[1:4]))
    ledger, seeds = chain.open_ledger(), [bytes([byte]) * 32 for byte in range(30)]
    for height, drawn in [(chain.height, VERIFIERS), (chain.height + 1, MINERS[1:4])]:
        assert {KEYS[draw_verifiers(ledger, seed, height, 1)[0].node] for seed in seeds} == set(drawn)


@pytest.mark.parametrize("reveals_late", [False, True])
def test_an_absent_verifier_loses_a_tenth_of_its_ticket(reveals_late):
    chain = Chain(late_reveal_blocks=2, late_reveal_ms=2_000)
    chain.mine(*(steps.buy(chain, verifier, "verifier") for verifier in VERIFIERS))
    chain.mine()
    *chain.approval, late = chain.approval
    chain.mine_to(4)
    chain.mine(*[late] * reveals_late)
    absentee = KEYS[late.signer]
    assert len(chain.tickets(absentee)) == reveals_late
    assert (9 * COIN in [coin.atoms for _, coin in chain.coins(absentee)]) is not reveals_late
    assert sum(list_paid(chain.mine()).values()) == (50 if reveals_late else 51) * COIN


@pytest.mark.parametrize(("blocks", "wait_ms"), [(3, 1), (1, 3_000)])
def test_a_verifier_is_absent_only_after_both_the_blocks_and_the_time_have_passed(blocks, wait_ms):
    chain = Chain(late_reveal_blocks=blocks, late_reveal_ms=wait_ms)
    chain.mine(*(steps.buy(chain, verifier, "verifier") for verifier in VERIFIERS))
    chain.mine()
    *chain.approval, late = chain.approval
    chain.mine_to(chain.height + 3)
    assert chain.rejection(late) is None
    chain.mine(gap_ms=1)
    assert (chain.rejection(late), chain.tickets(KEYS[late.signer])) == (Reason.UNKNOWN_BLOCK, [])


def test_a_verifier_who_misses_two_blocks_forfeits_one_ticket_once():
    chain = Chain(late_reveal_blocks=2, late_reveal_ms=1)
    chain.mine(*(steps.buy(chain, verifier, "verifier") for verifier in VERIFIERS))
    forfeits = []
    for height in range(2, 8):
        chain.mine()
        forfeits.append(chain.head.forfeit_atoms)
        if height <= 3:
            chain.approval = [it for it in chain.approval if it.signer != VERIFIERS[0].node]
    assert forfeits == [0, 0, 0, COIN, 0, 0]


def test_nobody_waits_for_a_stand_in_who_has_no_stake(chain):
    *chain.approval, late = chain.approval
    chain.mine()
    assert chain.rejection(late) is Reason.UNKNOWN_BLOCK
