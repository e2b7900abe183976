"""Coin selection, payments in flight, and the buying of tickets."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.core.context import Context, RoleSetup
from actors.roles.participant.link import ChainLink
from actors.roles.participant.tickets import TicketHolder
from actors.roles.participant.wallet import FEE_ATOMS, NodeWallet, select_coins
from actors.simulator.disk import MemoryStore
from chain.errors import Reason
from chain.ledger.state.tables import OPEN_TASKS, TICKET_LIMITS, list_coins
from chain.ledger.types import transactions as tx
from chain.ledger.types.records import Coin
from chain.params import COIN
from chain.task.spec.pricing import TicketLimits
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, MINERS, REPLICAS, list_ids
from tests.chain.ledger.kit import Chain, find_reason


class Owner:
    def __init__(self, chain, keys, disk=None, limits=None):
        self.chain, self.keys, self.disk = chain, keys, disk or MemoryStore()
        self.context = Context(
            RoleSetup(keys, chain.genesis, self.disk, tuple(list_ids(REPLICAS)), (), limits=limits)
        )
        link = ChainLink(self.context, is_miner=False)
        self.wallet = NodeWallet(self.context, link)
        self.holder = TicketHolder(self.context, link, self.wallet, "miner")

    @property
    def view(self):
        chain = self.chain
        coins = tuple(list_coins(chain.state, self.keys.node))[: wire.MAX_VIEW_COINS]
        tasks = tuple(OPEN_TASKS.values(chain.state))
        return wire.View(
            head=chain.head,
            coins=coins,
            tickets=tuple(chain.tickets(self.keys)),
            ticket_limits=tuple(TICKET_LIMITS.items(chain.state)),
            summonses=(),
            tasks=tasks,
            missing_tasks=(),
            verifications=(),
            free_holders=(),
            unfillable_tasks=(),
            rules_version=chain.rules.version,
            upgrade_seats=(),
            closed_versions=(),
        )

    def send(self, atoms, owner=BOB.node, fee=FEE_ATOMS):
        return self.wallet.pay(self.view, tx.Transfer(), 0, (tx.Output(owner, atoms),), fee)

    def follow(self, holds_tickets=False):
        """A while later. Returns what it has submitted since the last time."""
        self.context.now_ms += 10_000
        self.wallet.follow(self.view)
        if holds_tickets:
            self.holder.follow(self.view)
        output = self.context.take_result()
        self.disk.commit(output.writes)
        messages = [wire.unpack(self.chain.network, effect.packet)[1] for effect in output.effects]
        return list(dict.fromkeys(it for message in messages for it in message.transactions))


@pytest.mark.parametrize(
    ("atoms", "chosen"), [(3, [5]), (5, [5]), (9, [9]), (10, [9, 5]), (16, [9, 5, 2]), (17, None)]
)
def test_coin_selection(atoms, chosen):
    coins = select_coins([(tx.OutPoint(bytes(32), it), Coin(it)) for it in (9, 2, 5)], atoms)
    assert (coins and [coin.atoms for _, coin in coins]) == chosen


def test_no_more_inputs_than_a_transaction_may_have():
    dust = [(tx.OutPoint(bytes(32), index), Coin(1)) for index in range(2_000)]
    assert (len(select_coins(dust, 1_024)), select_coins(dust, 1_025)) == (1_024, None)


def test_payments_in_flight_use_different_coins_and_survive_a_restart():
    chain = Chain()
    owner, before = Owner(chain, ALICE), chain.balance(ALICE)
    payments = [owner.send(5), owner.send(6)]
    owner.follow()
    owner = Owner(chain, ALICE, owner.disk)
    assert set(owner.follow()) == set(payments)
    chain.mine(*payments)
    assert (chain.balance(BOB), chain.balance(ALICE)) == (11, before - 11 - 2 * FEE_ATOMS)
    assert owner.follow() == []
    assert Owner(chain, ALICE, owner.disk).wallet.pending == {}


def test_a_refused_payment_frees_its_coins():
    owner = Owner(Chain(), MINERS[3])
    payment = owner.send(5)
    assert owner.send(5) is None
    owner.wallet.release(payment.id)
    assert owner.send(5) == payment


def test_a_reward_is_spent_as_soon_as_the_ledger_allows_and_no_sooner():
    chain = Chain()
    chain.mine_to(3)
    owner, genesis_atoms = Owner(chain, MINERS[0]), chain.coins(MINERS[0])[0][1].atoms
    assert owner.send(genesis_atoms) is None
    chain.mine()
    assert chain.rejection(owner.send(genesis_atoms)) is None


def test_a_payment_that_could_never_land_is_refused_at_once():
    owner = Owner(Chain(), ALICE)
    reasons = [find_reason(owner.send, *it) for it in [(0,), (-1,), (1, BOB.node, -1), (1, b"no address")]]
    assert reasons == [Reason.BAD_AMOUNT] * 3 + [Reason.MALFORMED]
    assert owner.wallet.pending == {}


def test_small_coins_are_merged():
    chain = Chain()
    chain.mine(chain.pay(ALICE, tx.Transfer(), 0, [tx.Output(BOB.node, 1_000)] * 97))
    chain.mine(*Owner(chain, BOB).follow())
    assert [coin.atoms for _, coin in chain.coins(BOB)] == [81_000 - FEE_ATOMS] + [1_000] * 16


def test_a_payment_is_not_taken_for_done_when_new_coins_crowd_its_input_out_of_the_view():
    owner = Owner(Chain(), ALICE)
    payment = owner.send(5)
    crowd = tuple((tx.OutPoint(bytes(32), index), Coin(1)) for index in range(wire.MAX_VIEW_COINS))
    owner.wallet.follow(replace(owner.view, coins=crowd))
    assert payment.id in owner.wallet.pending
    owner.wallet.follow(replace(owner.view, coins=crowd[1:]))
    assert payment.id not in owner.wallet.pending


def test_a_holder_always_has_a_live_ticket():
    chain = Chain(ticket_maturity_blocks=2, ticket_expiry_blocks=8, tickets_per_block=5)
    owner = Owner(chain, MINERS[3])
    for height in range(1, 15):
        chain.mine(*owner.follow(holds_tickets=True))
        assert height < 3 or any(ticket.live_height <= height for ticket in chain.tickets(MINERS[3]))
        assert len(chain.tickets(MINERS[3])) <= 16


def test_a_holder_states_its_limits_and_applies_only_within_them():
    chain = Chain()
    owner = Owner(chain, MINERS[3], limits=TicketLimits(min_fee_per_miner_atoms=COIN))
    chain.mine(*owner.follow(holds_tickets=True))
    steps.post(chain, steps.order(3 * COIN - 1))
    task = steps.post(chain, steps.order(3 * COIN))
    (application,) = owner.follow(holds_tickets=True)
    assert (application.body.payload.task, chain.rejection(application)) == (task, None)


def test_a_holder_applies_with_another_ticket_once_its_application_has_lapsed():
    chain = Chain()
    chain.mine(*steps.buy_all(chain, count=8))
    owner, first, second = Owner(chain, MINERS[0]), steps.post(chain), steps.post(chain)
    (lapsing,) = (it for it in owner.follow(holds_tickets=True) if it.body.payload.task == first)
    ticket = next(it for it in chain.tickets(MINERS[0]) if it.id == lapsing.body.payload.ticket)
    chain.mine(lapsing, steps.join(chain, second, MINERS[0], ticket=ticket))
    steps.seat(chain, second, steps.WORKERS[1:])
    chain.mine()
    chain.mine(*(it for it in owner.follow(holds_tickets=True) if chain.rejection(it) is None))
    (application,) = chain.task(first).draw.applications
    assert application.ticket in chain.tickets(MINERS[0])
