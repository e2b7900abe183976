"""UPGRADE: who may approve one, what it does to open tasks, and which rules judge which block."""

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH, encode
from chain.errors import Reason, UpgradeNeededError, require
from chain.ledger.rules.upgrade import check_upgrade
from chain.ledger.rules.work_proof import check_work_proof
from chain.ledger.state.tables import OPEN_TASKS, UPGRADES, height_key, read_rules_version, read_task_version
from chain.ledger.transition import apply_block
from chain.ledger.types import transactions as tx
from chain.ledger.versions import CURRENT_RULES, RULEBOOK
from chain.params import COIN
from chain.task.spec.schedule import count_planned_iterations
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, KEYS, MINERS, SUPERVISORS, VERIFIERS
from tests.chain.ledger.kit import FIRST_RELEASE, Chain, add_rules, find_reason
from tests.chain.ledger.steps import FEE, STAKE


@pytest.fixture
def old() -> Chain:
    """Two blocks under the first rules, whose owners have just installed this release."""
    chain = Chain(rulebook=FIRST_RELEASE)
    chain.mine_to(2)
    chain.rulebook = RULEBOOK
    return chain


def interrupt(phase):
    return steps.bring_task_to(phase, rulebook=FIRST_RELEASE)


def upgrade(chain, task):
    """Returns what the upgrade paid each party to the task."""
    chain.rulebook = RULEBOOK
    payee = MINERS[2]
    before = chain.balance(payee)
    chain.mine()
    paid = {KEYS[output.owner]: output.atoms for output in chain.task(task).payouts}
    assert chain.balance(payee) - before == paid.get(payee, 0)
    return paid


def test_a_new_network_upgrades_in_its_first_block():
    chain = Chain()
    assert read_rules_version(chain.state) == 1
    block = chain.mine()
    assert isinstance(block.transactions[1].body.payload, tx.Upgrade)
    assert block.version == read_rules_version(chain.state) == CURRENT_RULES.version
    assert UPGRADES.get(chain.state, height_key(1)) == block.transactions[1].body.payload
    assert not any(isinstance(it.body.payload, tx.Upgrade) for it in chain.mine().transactions)


def test_an_upgrade_needs_a_quorum_of_true_votes_on_its_parent(old):
    true = old.make_upgrade()
    first, second, third = true.votes
    for false, reason in [
        (true, None),
        (replace(true, votes=(first, second)), Reason.TOO_FEW_VOTES),
        (replace(true, votes=(first, second, second)), Reason.DUPLICATE),
        (old.make_upgrade([*VERIFIERS[:2], BOB]), Reason.NOT_ASKED),
        (
            replace(true, votes=(first, second, replace(third, signature=first.signature))),
            Reason.BAD_SIGNATURE,
        ),
        (old.make_upgrade(parent=old.blocks[0].block.hash), Reason.UNKNOWN_PARENT),
        (replace(true, votes=old.make_upgrade(parent=ZERO_HASH).votes), Reason.NOT_ASKED),
        (replace(true, votes=old.make_upgrade(version=99).votes), Reason.NOT_ASKED),
        (old.make_upgrade(version=99), Reason.WRONG_RULES),
    ]:
        assert old.rejection(old.next_block(upgrade=false)) is reason


def test_nine_of_twelve_ticket_holders_approve_and_the_stand_ins_have_no_say():
    chain, holders = Chain(rulebook=FIRST_RELEASE), [*MINERS, *SUPERVISORS, ALICE]
    chain.mine(*(steps.buy(chain, holder, "verifier") for holder in holders))
    chain.mine()
    chain.rulebook = RULEBOOK
    for voters, reason in [
        (holders[:9], None),
        (holders[:8], Reason.TOO_FEW_VOTES),
        (VERIFIERS, Reason.NOT_ASKED),
    ]:
        assert chain.rejection(chain.next_block(upgrade=chain.make_upgrade(voters))) is reason


def test_an_upgrade_stands_right_after_the_coinbase_and_moves_no_coins(old):
    def with_second(transaction):
        return old.next_block(edit_body=lambda body: [body[0], transaction, *body[2:]])

    true = old.sign(BOB, old.make_upgrade())
    assert old.rejection(with_second(true)) is None
    assert old.rejection(with_second(replace(true, signature=bytes(65)))) is Reason.BAD_SIGNATURE
    minting = old.sign(BOB, old.make_upgrade(), outputs=[tx.Output(BOB.node, 1)])
    assert old.rejection(with_second(minting)) is Reason.DUTY_MOVES_COINS
    spending = old.sign(ALICE, old.make_upgrade(), [old.coins(ALICE)[0][0]])
    assert old.rejection(with_second(spending)) is Reason.DUTY_MOVES_COINS
    assert old.rejection(old.next_block(edit_body=lambda body: body[:1])) is Reason.WRONG_RULES
    assert old.rejection(old.next_block(edit_body=lambda it: [it[0], *it[2:], it[1]])) is Reason.WRONG_RULES
    assert old.rejection(old.next_block(true)) is Reason.MISPLACED_UPGRADE


def test_the_first_rules_know_no_upgrade_among_a_blocks_transactions(old):
    transaction, old.rulebook = old.sign(BOB, old.make_upgrade()), FIRST_RELEASE
    assert old.rejection(old.next_block(transaction)) is Reason.UNKNOWN_TRANSACTION_TYPE


def test_rules_never_go_back(old):
    old.mine()
    back = old.sign(BOB, old.make_upgrade(version=1))
    block = old.next_block(header={"version": 1}, edit_body=lambda body: [body[0], back, *body[1:]])
    assert old.rejection(block) is Reason.WRONG_RULES


def test_the_rules_in_force_cannot_be_approved_again(chain):
    """That would end every open task."""
    assert find_reason(check_upgrade, chain.open_ledger(), chain.make_upgrade()) is Reason.WRONG_RULES


def test_a_version_that_never_existed_asks_for_no_newer_release():
    assert find_reason(RULEBOOK.find, 0) is Reason.WRONG_RULES


def test_unknown_rules_stop_a_node_only_if_a_quorum_approved_them(old):
    unapproved = old.next_block(upgrade=old.make_upgrade(VERIFIERS[:2]))
    assert find_reason(apply_block, FIRST_RELEASE, old.genesis, old.state, unapproved) is Reason.TOO_FEW_VOTES
    with pytest.raises(UpgradeNeededError, match="upgrade needed: .* version 2 .* up to version 1; install"):
        apply_block(FIRST_RELEASE, old.genesis, old.state, old.next_block())


def test_a_chain_may_skip_a_version(old):
    old.rulebook = add_rules()
    old.mine()
    assert read_rules_version(old.state) == CURRENT_RULES.version + 1


def test_the_standing_task_starts_again_in_the_upgrades_own_block(old):
    standing = old.genesis.standing.task
    old.rulebook = FIRST_RELEASE
    old.mine(steps.record(old, standing))
    old.rulebook, before = RULEBOOK, old.task(standing)
    block = old.next_block()
    header, work = old.prove(block.header.zero_nonce, MINERS[0], before)
    assert old.rejection(replace(block, header=header, work=work)) is Reason.WRONG_SESSION
    old.add(block)
    after = old.task(standing)
    assert before.history is not None
    assert (after.history, after.blocks) == (None, before.blocks + 1)


@pytest.mark.parametrize("phase", ["recruiting", "keying", "training"])
def test_a_task_with_no_recorded_work_is_refunded_whole(phase):
    chain, task = interrupt(phase)
    stakes = {} if phase == "recruiting" else dict.fromkeys(steps.WORKERS, STAKE)
    assert upgrade(chain, task) == {CLIENT: FEE, **stakes}
    assert (chain.task(task).phase, chain.task(task).outcome) == ("closed", "interrupted")
    assert [it.is_standing for it in OPEN_TASKS.values(chain.state)] == [True]


def test_applicants_get_their_tickets_back():
    chain, task = interrupt("recruiting")
    steps.seat(chain, task, MINERS[:1])
    assert chain.tickets(MINERS[0]) == []
    upgrade(chain, task)
    assert len(chain.tickets(MINERS[0])) == 1


def test_recorded_work_is_paid_and_a_convict_stays_convicted():
    chain, task = interrupt("training")
    planned = count_planned_iterations(chain.task(task).terms)
    recorded = (planned // 8, planned // 8, planned // 4)
    chain.mine(steps.record(chain, task, recorded, ("", "false_iteration", "")))
    assert planned % 8 == 0
    paid, forfeit_share = upgrade(chain, task), STAKE // 5
    # Half of the work is half of the fee: 35 coins for the miners, and 10 for the supervisors.
    assert paid[MINERS[0]] == STAKE + forfeit_share + 35 * COIN // 3
    assert paid[MINERS[2]] == STAKE + forfeit_share + 70 * COIN // 3
    assert paid[SUPERVISORS[0]] == STAKE + forfeit_share + 10 * COIN // 3
    assert MINERS[1] not in paid
    assert paid[CLIENT] == 55 * COIN + 2


def test_a_trained_task_pays_all_but_its_evaluators():
    chain, task = interrupt("evaluating")
    assert upgrade(chain, task)[CLIENT] == 10 * COIN + 3


def test_a_task_that_awaited_only_its_charge_keeps_its_outcome():
    chain, task = interrupt("settling")
    assert upgrade(chain.fork(), task) == steps.charge(chain.fork(), task)
    upgrade(chain, task)
    assert chain.task(task).outcome == "evaluated"


def test_each_task_is_known_by_the_rules_that_it_ran_under():
    chain, first = interrupt("training")
    assert read_task_version(chain.state, first) == 1
    upgrade(chain, first)
    second, chain.rulebook = steps.post(chain), add_rules()
    chain.mine()
    third = steps.post(chain)
    assert [read_task_version(chain.state, it) for it in (first, second, third)] == [1, 2, 3]


def test_new_rules_may_override_a_parameter_from_their_first_block(chain):
    chain.rulebook = add_rules(amend_params=lambda params: replace(params, subsidy_atoms=7 * COIN))
    assert chain.mine().transactions[0].body.output_atoms == 7 * COIN
    assert chain.genesis.params.subsidy_atoms == 50 * COIN


def test_an_arithmetic_that_the_rules_do_not_list_is_malformed(chain):
    known = steps.post(chain)
    assert encode(chain.task(known).definition) == steps.order().definition
    chain.rulebook = add_rules(arithmetic_versions=frozenset())
    assert chain.task(steps.post(chain)).definition is None


def test_a_transaction_type_that_the_rules_do_not_list_is_refused(chain):
    assert chain.rejection(chain.transfer(ALICE, BOB, 1)) is None
    chain.rulebook = add_rules(transaction_tags=CURRENT_RULES.transaction_tags - {"TRANSFER"})
    assert chain.rejection(chain.transfer(ALICE, BOB, 1)) is Reason.UNKNOWN_TRANSACTION_TYPE


def test_a_new_lottery_judges_the_upgrades_own_block_and_no_earlier_one(chain):
    def never_win(*arguments):
        check_work_proof(*arguments)
        require(False, Reason.INSUFFICIENT_WORK)

    old_block, chain.rulebook = chain.next_block(), add_rules(check_work_proof=never_win)
    assert chain.rejection(old_block) is None
    assert chain.rejection(chain.next_block()) is Reason.INSUFFICIENT_WORK
