"""Real results and homes without Ray: the simulator runs a task, and its disks are copied out."""

from contextlib import closing
from copy import copy
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from actors.roles.client.role import Client
from actors.runtime import calls
from actors.runtime.home import Charter, Home, NodeEntry
from actors.runtime.store import LmdbStore
from actors.simulator.setting import FAST_PARAMS, ScenarioSetting
from actors.simulator.simulation import Simulation
from chain.codec import decode
from chain.task.spec.definition import TaskDefinition
from pouw_ray.job import Job
from pouw_ray.task.submission import prepare


def _ask(function, subject, arguments):
    """In the bytes that would travel between actors."""
    return calls.read_answer(function, calls.answer(function, subject, calls.pack_arguments(arguments)))


class Run:
    """One task in the simulator. It answers a `Job` as a deployment on Ray does."""

    def __init__(self, folder: Path, dataset, task, miners, cheaters=None, params=FAST_PARAMS, **more):
        submission = prepare(params, dataset, task, miners, seed=0)
        setting = ScenarioSetting(
            decode(TaskDefinition, submission.order.definition),
            submission.fragments,
            submission.defined.blobs,
            params=params,
            cheaters=cheaters or {},
            fee_atoms=submission.order.fee_atoms,
            **more,
        )
        self.simulation = Simulation(setting, seed=1)
        self.folder, self.home, self.genesis = folder, Home(folder / "home"), self.simulation.world.genesis
        self.job = Job(self, *self.simulation.jobs[0])
        self._memo = submission.memo
        self.hosts = self.simulation.world.hosts

    @property
    def disk(self):
        return self.hosts["replica-0"].disk

    def read_nodes(self):
        return {name: host.keys.node for name, host in self.hosts.items()}

    def call(self, name, method, *arguments):
        world = self.simulation.world
        ask = partial(_ask, method, world.get_role(name, Client), arguments)
        answer = world.command(name, ask) if method is Client.stop else ask()
        # A trial gives its client no memo.
        return replace(answer, memo=self._memo) if method is Client.read_job else answer

    def ask_each(self, names, method, *arguments):
        return {name: _ask(method, role, arguments) for name in names if (role := self.hosts[name].role)}

    def query(self, query, *arguments):
        return _ask(query, self.disk, arguments)

    def at(self, site):
        """The same run as one of its sites sees it, with a gateway-0 and a replica-0 of its own."""
        seen, world = copy(self), self.simulation.sites
        seen.hosts = {name: host for name, host in world.hosts.items() if host.site == site}
        for role in ("gateway", "replica"):
            names = [name for name in seen.hosts if name.startswith(role)]
            seen.hosts |= {f"{role}-{index}": seen.hosts.pop(name) for index, name in enumerate(names)}
        seen.home = Home(self.folder / site)
        seen.job = Job(seen, *self.simulation.jobs[0])
        return seen

    def finish(self):
        self.simulation.finish()
        self.simulation.wait(500)
        self.job.result().save(self.folder / "result")
        self.write_home(self.home.path)
        return self

    def write_home(self, path: Path):
        """With the chain as it is now."""
        home = Home(path)
        nodes = tuple(NodeEntry(name, node, "127.0.0.1") for name, node in self.read_nodes().items())
        home.path.mkdir(parents=True, exist_ok=True)
        home.write_charter(Charter(self.genesis, nodes))
        for name in {"replica-0", "gateway-0"} & set(self.hosts):
            home.find_folder(name).mkdir(parents=True, exist_ok=True)
            with closing(LmdbStore(home.find_store(name), is_durable=False)) as store:
                stale = {key: None for key, _ in store.scan(b"") if not key.startswith(b"\0")}
                store.commit(stale | dict(self.hosts[name].disk.scan(b"")))
