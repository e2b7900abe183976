"""Two costs that would grow with the square of the miners."""

from msgspec.structs import replace

from actors.core import wire
from actors.core.patches import abridge_for_miners, apply_patch, make_patch
from actors.roles.miner.role import Miner
from actors.simulator.packet_filter import read_as
from chain.codec import encode
from tests.actors.simulator.runs import end_training, finish, list_bodies, start


def test_a_message_names_a_bounded_number_of_peers_and_leaves_none_behind(monkeypatch):
    monkeypatch.setattr("actors.roles.miner.trainer.MAX_PEERS_APPLIED", 2)
    simulation = finish(start(epochs=4, miners=5, batch_size=32))
    assert max(len(body.applied) for body in list_bodies(simulation) if body.number) == 2
    members = simulation.task_state.members
    applied = {
        (message.signed.signer, span.member): span.stop
        for slot in simulation.slots
        for message in slot.body.messages
        for span in message.signed.body.applied
    }
    assert len(applied) == 5 * 4
    assert all(members[peer].recorded - stop <= 5 for (_, peer), stop in applied.items())


def test_followers_get_patches_and_recover_from_a_lost_one():
    simulation = start(epochs=12)
    world, views = simulation.world, []
    simulation.wait_for_epochs(1)

    def lose_the_first_view(source, target, packet):
        if target.name == "miner-0" and (view := read_as(wire.View, world.genesis.hash, packet)):
            views.append(view)
            return len(views) == 1
        return False

    world.is_blocked = lose_the_first_view
    simulation.wait_until(lambda: len(views) >= 5, "five views are sent")
    simulation.wait(100)
    task, patched = simulation.task, [view for view in views if view.patches]
    assert 3 <= len(patched) < len(views)
    assert all(not view.tasks and len(encode(view.patches)) < len(encode(task)) / 3 for view in patched)
    assert world.get_role("miner-0", Miner).link.view.find_task(task.id) == abridge_for_miners(task)


def test_a_patch_fits_only_the_record_that_it_was_made_from():
    records = end_training(start()).records
    first, last = records[0], records[-1]
    assert apply_patch(first, make_patch(first, last)) == last
    assert apply_patch(replace(first, pauses=1), make_patch(first, last)) is None
    assert apply_patch(None, make_patch(first, last)) is None
