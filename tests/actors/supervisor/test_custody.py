"""How the training data gets from the client to the miners."""

import pytest
from msgspec.structs import replace

from actors import wire
from actors.client.role import Client
from actors.client.session import ClientSession
from actors.participant.role import SESSION_PREFIX
from actors.simulator.scenarios.expectations import compute_gain
from actors.simulator.setting import FEE_ATOMS
from actors.supervisor.custody import DataCustody
from actors.supervisor.role import Supervisor
from actors.supervisor.session import SupervisorSession
from chain.task.data import Split
from tests.actors.simulator.runs import end_training, finish, start


def make_client(session):
    return type("Cheater", (Client,), {"session_class": session})


def test_reed_solomon_data_outlives_a_supervisor():
    trial = start(storage="reed_solomon")
    trial.wait_for_epochs(1)
    trial.crash("supervisor-1")
    finish(trial)


class FalseShard(DataCustody):
    def serve(self, asker):
        if shard := self._shards.get(self._context.store, b""):
            self._context.send([asker], wire.Shard(self._session, shard[:-500] + bytes(500)))


class FalseShardSupervisor(Supervisor):
    session_class = type("Session", (SupervisorSession,), {"custody_class": FalseShard})


def test_a_false_shard_is_found_out_by_the_hashes():
    setting = {"supervisors": 4, "cheaters": {"supervisor-3": FalseShardSupervisor}}
    finish(start(setting, storage="reed_solomon"))


def test_data_that_arrives_after_a_fork_has_taken_the_seat_is_left_aside():
    trial = start()
    trial.wait_until(lambda: trial.records and trial.task.assignment, "the task has its workers")
    task, supervisor = trial.task, trial.world.get_role("supervisor-0", Supervisor)
    supervisor.context.erase(SESSION_PREFIX + task.terms.session)
    custody = DataCustody(supervisor.context, supervisor.link, task)
    fragments = tuple(trial.setting.fragments[it] for it in Split(task.definition, task.terms.seed).training)
    seats = tuple(seat for seat in task.seats if seat.node != supervisor.context.node)
    custody.take_fragments(replace(task, seats=seats), fragments)
    assert custody.manifest is None
    custody.take_fragments(task, fragments)
    assert custody.manifest is not None


class Choosy(ClientSession):
    def reveal(self, asker):
        if asker == self.task.list_seated("supervisor")[0]:
            super().reveal(asker)


def test_supervisors_get_from_each_other_what_the_client_gives_to_one():
    trial = end_training(start({"cheaters": {"client-0": make_client(Choosy)}}))
    assert trial.roll.ending == "trained"


@pytest.mark.parametrize(("swaps_test", "outcome"), [(False, "data_mismatch"), (True, "test_mismatch")])
def test_a_client_who_reveals_other_data_pays_its_fee(swaps_test, outcome):
    class Swapping(ClientSession):
        def pick_fragments(self, is_test):
            return super().pick_fragments(is_test)[:: -1 if is_test == swaps_test else 1]

    trial = finish(start({"cheaters": {"client-0": make_client(Swapping)}}, epochs=1), outcome)
    assert compute_gain(trial, "client-0") < FEE_ATOMS // 1_000
