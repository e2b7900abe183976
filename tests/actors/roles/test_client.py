"""A client changes its mind about a task that no miner has joined."""

import pytest
from msgspec.structs import replace

from actors.roles.client.role import Client
from actors.roles.founding import cut_standing_data, define_standing_task
from actors.roles.replica.queries import query_balances, query_task
from actors.simulator.world import World
from chain.codec import encode
from chain.errors import Invalid
from chain.ledger.types.transactions import PayForTask
from chain.params import COIN, LOCAL


@pytest.fixture
def unjoined():
    world = World(seed=0)
    client = world.get_role("client-0", Client)
    assert world.run_until(
        lambda: client.link.view and dict(client.link.view.free_holders).get("miner") == 3, 30_000
    )
    # It holds tickets, but is not needed for the standing task's blocks.
    world.crash("miner-2")
    order = PayForTask(encode(replace(define_standing_task(), miners=3)), 100 * COIN, 3)
    key = world.command("client-0", lambda: client.submit(order, cut_standing_data()[1], b""))
    assert world.run_until(lambda: client.read_status(key).task, 30_000)
    return world, client, key


def read_staked(world, client):
    return query_balances(world.hosts["replica-0"].disk, (client.context.node,))[0].staked_atoms


def test_a_revoked_task_returns_its_fee_less_the_burn(unjoined):
    world, client, key = unjoined
    assert read_staked(world, client) == 95 * COIN
    world.command("client-0", lambda: client.revoke(key))
    assert world.run_until(lambda: client.read_status(key).state == "over", 30_000)
    world.run_for(500)
    assert client.read_status(key).task.outcome == "revoked"
    assert read_staked(world, client) == 0


def test_a_higher_bid_takes_the_place_of_the_task(unjoined):
    world, client, key = unjoined
    first = client.read_status(key).task_id
    with pytest.raises(Invalid, match="must be higher"):
        client.repost(key, 100 * COIN)
    world.command("client-0", lambda: client.repost(key, 150 * COIN))
    assert world.run_until(lambda: client.read_status(key).task_id != first, 30_000)
    world.run_for(500)
    assert client.read_status(key).task.phase == "recruiting"
    assert query_task(world.hosts["replica-0"].disk, first).outcome == "revoked"
    assert read_staked(world, client) == 150 * COIN * 95 // 100


def test_a_task_that_too_few_could_serve_fails_unpaid():
    world = World(seed=0, params=replace(LOCAL, draw_expiry_ms=2_000))
    client = world.get_role("client-0", Client)
    order = PayForTask(encode(replace(define_standing_task(), miners=4)), 100 * COIN, 3)
    key = world.command("client-0", lambda: client.submit(order, cut_standing_data()[1], b""))
    assert world.run_until(lambda: client.read_status(key).state == "over", 30_000)
    assert client.read_status(key).task_id is None
    assert "too few miners" in client.read_status(key).error


class Hasty(Client):
    """It posts before any ticket is live, which is where a fork can leave a task."""

    def _has_workers(self, view, order):
        return view.head.tip.height == 0 or super()._has_workers(view, order)


def test_a_task_that_lands_ahead_of_the_tickets_is_posted_again():
    world = World(seed=0, params=replace(LOCAL, ticket_maturity_blocks=3), overrides={"client-0": Hasty})
    client = world.get_role("client-0", Client)
    order = PayForTask(encode(replace(define_standing_task(), miners=3)), 100 * COIN, 3)
    key = world.command("client-0", lambda: client.submit(order, cut_standing_data()[1], b""))
    assert world.run_until(lambda: client.read_status(key).task, 30_000, check_every_ms=5)
    first = client.read_status(key).task_id
    assert world.run_until(lambda: (task := client.read_status(key).task) and task.seats, 30_000)
    assert query_task(world.hosts["replica-0"].disk, first).outcome == "revoked"
    assert client.read_status(key).task.fee_atoms == 100 * COIN
