"""How the training data gets from the client to the miners."""

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.roles.client.role import Client
from actors.roles.client.session import ClientSession
from actors.roles.participant.role import SESSION_PREFIX
from actors.roles.supervisor.role import Supervisor
from actors.roles.supervisor.session import SupervisorSession
from actors.roles.supervisor.stores import DataStore
from actors.simulator.scenarios.expectations import compute_gain
from actors.simulator.setting import FEE_ATOMS
from chain.task.spec.data import DataSplit
from tests.actors.simulator.runs import end_training, finish, start


def make_client(session):
    return type("Cheater", (Client,), {"session_class": session})


def test_reed_solomon_data_outlives_a_supervisor():
    simulation = start(safeguards="reed_solomon")
    simulation.wait_for_epochs(1)
    simulation.crash("supervisor-1")
    finish(simulation)


class FalseShard(DataStore):
    def serve(self, asker):
        if shard := self._shards.get(self._context.store, b""):
            self._context.send([asker], wire.Shard(self._session, shard[:-500] + bytes(500)))


class FalseShardSupervisor(Supervisor):
    session_class = type("Session", (SupervisorSession,), {"data_store_class": FalseShard})


def test_a_false_shard_is_found_out_by_the_hashes():
    setting = {"supervisors": 4, "cheaters": {"supervisor-3": FalseShardSupervisor}}
    finish(start(setting, safeguards="reed_solomon"))


def test_data_that_arrives_after_a_fork_has_taken_the_seat_is_left_aside():
    simulation = start()
    simulation.wait_until(
        lambda: simulation.records and simulation.task.assignment, "the task has its workers"
    )
    task, supervisor = simulation.task, simulation.world.get_role("supervisor-0", Supervisor)
    supervisor.context.erase(SESSION_PREFIX + task.terms.session)
    store = DataStore(supervisor.context, supervisor.link, task)
    fragments = tuple(
        simulation.setting.fragments[it] for it in DataSplit(task.definition, task.terms.seed).training
    )
    seats = tuple(seat for seat in task.seats if seat.node != supervisor.context.node)
    store.take_fragments(replace(task, seats=seats), fragments)
    assert store.manifest is None
    store.take_fragments(task, fragments)
    assert store.manifest is not None


class Choosy(ClientSession):
    def reveal(self, asker):
        if asker == self.task.list_seated("supervisor")[0]:
            super().reveal(asker)


def test_supervisors_get_from_each_other_what_the_client_gives_to_one():
    simulation = end_training(start({"cheaters": {"client-0": make_client(Choosy)}}))
    assert simulation.task_state.ending == "trained"


@pytest.mark.parametrize(("swaps_test", "outcome"), [(False, "data_mismatch"), (True, "test_mismatch")])
def test_a_client_who_reveals_other_data_pays_the_burn_and_for_any_work(swaps_test, outcome):
    class Swapping(ClientSession):
        def pick_fragments(self, is_test):
            return super().pick_fragments(is_test)[:: -1 if is_test == swaps_test else 1]

    simulation = finish(start({"cheaters": {"client-0": make_client(Swapping)}}, epochs=1), outcome)
    refund_atoms = 0 if swaps_test else simulation.task.unburnt_fee_atoms
    assert 0 <= compute_gain(simulation, "client-0") - refund_atoms < FEE_ATOMS // 1_000
