"""A node's GPU. The reference back end plays the device, so that these run on machines without one."""

import os
from contextlib import closing
from types import SimpleNamespace

import pytest

from actors.core.context import RoleSetup
from actors.runtime.gpu import GpuShare
from actors.runtime.ipc import IpcListener
from actors.runtime.runner import RoleRunner
from actors.runtime.store import LmdbStore
from chain.work import Backend, backends, fit_scaling, open_engine
from chain.work.model import backend_choice
from tests.actors.simulator.runs import finish, list_offences, start
from tests.chain.work.examples import make_config, make_rows

FAULT = "CUDA error: an illegal memory access was encountered"


class Device(Backend):
    name = "gpu"
    is_broken = False

    def zeros(self, shape, dtype):
        if self.is_broken:
            raise RuntimeError(f"{FAULT}\nand more")
        return super().zeros(shape, dtype)


@pytest.fixture
def device(monkeypatch):
    device, load = Device(), backends._load
    monkeypatch.setattr(backends, "_retired", {})
    monkeypatch.setattr(
        backends, "_load", lambda name, threads: device if name == "gpu" else load(name, threads)
    )
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    return device


def choose():
    return backends.find_first_passing(["gpu", "numpy"], 1, ())


def test_a_node_without_a_share_sees_no_gpu(device):
    share = GpuShare(())
    assert (share.is_usable, share.error, os.environ["CUDA_VISIBLE_DEVICES"]) == (False, "", "")
    assert choose().name == "numpy"


def test_a_gpu_that_fails_the_self_test_is_not_claimed(device):
    device.is_broken = True
    share = GpuShare(("3",))
    assert not share.is_usable
    assert share.error.endswith(FAULT)
    assert choose().name == "numpy"


def test_only_a_fault_in_the_arithmetic_moves_a_role_to_its_cpu(device, tmp_path, monkeypatch):
    monkeypatch.setattr("actors.runtime.runner._PAUSE_AFTER_FAULT_SECONDS", 0)
    share, lives = GpuShare(("3",)), []
    config = make_config()
    scaling, device.is_broken = fit_scaling(config, make_rows(config)), True

    def make_role(setup):
        lives.append((choose().name, setup.has_gpu, runner.error))
        if runner.faults == 0:
            raise ValueError("a bug")
        runner.error = ""
        open_engine(config, scaling, b"seed", choose()).initial_state()
        raise SystemExit

    transport = SimpleNamespace(list_replicas=tuple)
    with closing(LmdbStore(tmp_path)) as store, closing(IpcListener("test", bytes(32))) as listener:
        runner = RoleRunner(
            make_role, RoleSetup(None, None, store, (), ()), store, transport, listener, share, print
        )
        with pytest.raises(SystemExit):
            runner._run()
    # The last has no error, or a client would give its task up for failing miners.
    assert lives == [
        ("gpu", True, ""),
        ("gpu", True, "ValueError('a bug'); see its log"),
        ("numpy", False, ""),
    ]
    assert share.error == f"RuntimeError: {FAULT}"


@pytest.mark.slow
def test_a_task_goes_on_after_a_device_error_and_its_miners_name_both_back_ends(device, monkeypatch):
    monkeypatch.setattr(backend_choice, "_NUMPY_FIRST", ("gpu", "numpy"))
    share, simulation = GpuShare(("3",)), start(epochs=8)
    world = simulation.world
    simulation.wait_until(
        lambda: simulation.slots and simulation.task_state.recorded, "training is under way"
    )
    assert {host.role.backend for host in world.list_hosts("miner")} == {"gpu"}
    device.is_broken = True
    with pytest.raises(RuntimeError, match=FAULT) as caught:
        simulation.finish()
    assert share.give_up_after(caught.value)
    # The simulator's hosts are one process, and so share the device.
    for host in (*world.list_hosts("miner"), *world.list_hosts("verifier")):
        world.crash(host.name)
        world.start(host.name)
    assert list_offences(finish(simulation)) == {}
    assert {host.role.list_backends(simulation.task.id) for host in world.list_hosts("miner")} == {
        ("gpu", "numpy")
    }
