"""One simulated run: a world, a client's task in it, the faults done to it, and what was expected of it."""

from collections.abc import Callable, Iterable

from actors.roles.client.jobs import JOBS
from actors.roles.client.role import Client
from actors.simulator.event_log import EventLog
from actors.simulator.packet_filter import is_in_session
from actors.simulator.setting import ScenarioSetting
from actors.simulator.sites import SiteWorld
from actors.simulator.world import STEP_MS, World
from chain.codec import encode
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import PayForTask
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState, make_initial_task_state

_POLL_MS = 100


class OverdueError(Exception):
    """What a run waited for did not happen."""


class Simulation:
    """One run of a task in a simulated world. A scenario's script and its judge both work through this."""

    def __init__(self, setting: ScenarioSetting, seed: int) -> None:
        self.setting, self.seed = setting, seed
        counts, params = setting.node_counts, setting.params
        self.world = (
            SiteWorld(seed, counts, params, setting.sites, setting.cheaters, setting.limits)
            if setting.sites
            else World(seed, counts, params, setting.cheaters, setting.limits)
        )
        self.event_log = EventLog(self.world)
        # The expectations that were met, and then the expectations and invariants that were not.
        self.outcome: list[str] = []
        self.broken: list[str] = []
        # Hosts that have been down or cut off, and so may have lost stake for their absence.
        self.unreachable: set[str] = set()
        # Each job's client and key.
        self.jobs: list[tuple[str, bytes]] = []
        self._spares = setting.spares
        for name in self._spares:
            self.world.crash(name)
        for host in self.world.list_hosts("client"):
            self.submit(host.name)
        self.world.run_for(_POLL_MS)

    def submit(self, name: str) -> None:
        client, setting = self.world.get_role(name, Client), self.setting
        for data in setting.weights.values():
            client.add_weight(data)
        order = PayForTask(encode(setting.definition), setting.fee_atoms, setting.supervisors)
        self.jobs.append(
            (name, self.world.command(name, lambda: client.submit(order, setting.fragments, b"")))
        )

    @property
    def sites(self) -> SiteWorld:
        """The world, for a script that needs it to have sites."""
        if not isinstance(self.world, SiteWorld):
            raise LookupError("this setting has no sites")
        return self.world

    # The first job, as far as it has come

    @property
    def records(self) -> list[TaskRecord]:
        name, key = self.jobs[0]
        job = JOBS.get(self.world.hosts[name].disk, key)
        return self.event_log.records.get(job.payment.id, []) if job and job.payment else []

    @property
    def task(self) -> TaskRecord:
        return self.records[-1]

    @property
    def slots(self) -> list[Slot]:
        assignment = self.task.assignment if self.records else None
        return list(self.event_log.slots[assignment.session].values()) if assignment else []

    @property
    def task_state(self) -> TaskState:
        return self.slots[-1].task_state if self.slots else make_initial_task_state(self.task.terms)

    def list_results(self) -> list[TaskRecord | None]:
        """For each job, the closed task as its client holds it."""
        jobs = (JOBS.get(self.world.hosts[name].disk, key) for name, key in self.jobs)
        return [job.record if job else None for job in jobs]

    # Time

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        # Enough for a task to stall, or for the hundred blocks of a slow one.
        patience_ms = (
            self.setting.params.stall_timeout_ms + 100 * self.setting.params.client_block_interval_ms
        )
        deadline_ms = self.world.now_ms + patience_ms
        while not condition():
            if self.world.now_ms >= deadline_ms:
                raise OverdueError(f"in {patience_ms // 1_000} s it never came about that {what}")
            self.wait(_POLL_MS)

    def wait(self, duration_ms: int) -> None:
        for _ in range(-(-duration_ms // _POLL_MS)):
            self.world.run_for(_POLL_MS)
            self.event_log.read_chain()
            self._keep_setting()

    def _keep_setting(self) -> None:
        """Spares start once the seats are taken, and miners are slow only while they train for a client."""
        tasks = [records[-1] for records in self.event_log.records.values()]
        is_training = any(task.phase == "training" for task in tasks) and not (
            self.slots and self.task_state.ending
        )
        self.world.iteration_ms = self.setting.iteration_ms if is_training else STEP_MS
        while self._spares and any(task.seats for task in tasks):
            self.world.start(self._spares.pop())

    def wait_for_epochs(self, epochs: int) -> None:
        self.wait_until(lambda: self.slots and self.task_state.epochs_done >= epochs, f"epoch {epochs} ends")

    def finish(self) -> None:
        self.wait_until(lambda: all(self.list_results()), "each task ends")

    # Faults

    def crash(self, name: str) -> None:
        self.event_log.note(f"{name} crashes")
        self.unreachable.add(name)
        self.world.crash(name)

    def restart(self, name: str) -> None:
        self.event_log.note(f"{name} restarts from its disk")
        self.world.start(name)

    def partition(self, names: Iterable[str]) -> None:
        apart = sorted(names)
        self.event_log.note(f"{', '.join(apart)} cut off from the rest")
        self.unreachable.update(apart)
        self.world.partition(apart)

    def jam(self) -> None:
        """Drown all traffic within the task. Its workers can still reach the chain."""
        session = self.task.terms.session
        self.event_log.note("an attack drowns the task's traffic")
        self.world.is_blocked = lambda source, target, packet: is_in_session(session, packet)

    def heal(self) -> None:
        self.event_log.note("the network heals")
        self.world.partition(())
        self.world.is_blocked = lambda source, target, packet: False

    def expect(self, holds: object, claim: str) -> None:
        if holds:
            self.outcome.append(claim)
        else:
            self.broken.append(f"expected, but not so: {claim}")
