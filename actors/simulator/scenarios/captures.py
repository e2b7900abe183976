"""A stranger holds most of a task's supervisors. The notaries are honest."""

from collections.abc import Callable, Mapping
from typing import Any

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import RoleSetup
from actors.core.role import Role
from actors.roles.client.role import Client
from actors.roles.miner.role import Miner
from actors.roles.supervisor.role import Supervisor
from actors.simulator.cheaters import captors
from actors.simulator.cheaters.idlers import IdleSupervisor
from actors.simulator.invariants import list_blocks
from actors.simulator.packet_filter import read_as
from actors.simulator.scenarios.expectations import (
    compute_gain,
    count_blocks,
    expect_delivery,
    expect_hand_over,
    expect_paid,
    expect_profit,
)
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import REAL_AUDITS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.world import Host
from chain.ledger.rules.claims import compute_earned_subsidy
from chain.ledger.rules.summonses import is_summoned
from chain.ledger.state.tables import SUMMONSES
from chain.ledger.types.transactions import JoinTask
from chain.task.spec.schedule import count_paid_iterations

_FORGER, _ACCOMPLICE, _MINER = "supervisor-3", "supervisor-4", "miner-2"
_UNLUCKY = ("supervisor-1", "supervisor-2")
# For the tasks that can only stall.
_IMPATIENT = replace(REAL_AUDITS, stall_timeout_ms=6_000)


def _stage(cheaters: Mapping[str, Callable[[RoleSetup], Role]], **changes: Any) -> ScenarioSetting:
    return ScenarioSetting(cheaters=cheaters, extra_nodes={"supervisor": 2}, **changes)


def _capture(simulation: Simulation) -> None:
    """Give the stranger its lucky draw, by losing two honest supervisors' applications."""
    world = simulation.world

    def is_application(source: Host, target: Host, packet: bytes) -> bool:
        posted = read_as(wire.Submit, world.genesis.hash, packet) if source.name in _UNLUCKY else None
        return posted is not None and any(isinstance(it.body.payload, JoinTask) for it in posted.transactions)

    if isinstance(forger := world.hosts[_FORGER].role, captors.Captor):
        forger.gang = [world.hosts[name].keys for name in (_FORGER, _ACCOMPLICE)]
        forger.miner = world.find_node(_MINER)
    world.is_blocked = is_application
    simulation.wait_until(lambda: simulation.records and simulation.task.seats, "the task is seated")
    world.is_blocked = lambda source, target, packet: False


def _expect_refusals(simulation: Simulation, sealed: int, what: str) -> None:
    forger = simulation.world.get_role(_FORGER, captors.Captor)  # type: ignore[type-abstract]
    refused = len(forger.asked) - len(forger.sealed)
    simulation.expect(
        refused and len(forger.sealed) == sealed, f"the notaries refuse {what} ({refused} in all)"
    )


def _judge_capture(simulation: Simulation) -> None:
    task, strangers = simulation.task, list(simulation.setting.cheaters)
    honest = [seat for seat in task.seats if simulation.world.name_node(seat.node) not in strangers]
    simulation.expect(all(seat.offence for seat in honest), f"all {len(honest)} honest seats are slandered")
    simulation.expect(not any(seat.forfeit_percent for seat in honest), "none forfeits anything")
    disk = simulation.event_log.find_best_replica()[0].disk
    # Their answers take a block or two, and no summons lapses so soon.
    simulation.world.run_until(
        lambda: not SUMMONSES.values(disk), simulation.setting.params.pause_timeout_ms // 2
    )
    summoned = sum(map(is_summoned, honest))
    simulation.expect(summoned and not SUMMONSES.values(disk), f"{summoned} are summoned, and all answer")
    burnt_atoms = task.fee_atoms - task.unburnt_fee_atoms
    expect_profit(simulation, strangers, -burnt_atoms, "having paid for the draw")


def _judge_junk(simulation: Simulation) -> None:
    task = simulation.task
    recorded = task.history.task_state.recorded if task.history else 0
    is_full = recorded == count_paid_iterations(task.terms)
    simulation.expect(is_full, f"the chain records {recorded} invented iterations, and the task stalls")
    _expect_refusals(simulation, 1, "to call them checked")
    is_refunded = compute_gain(simulation, "client-0") == task.unburnt_fee_atoms
    simulation.expect(is_refunded, "the client gets its fee back, less the burn")
    expect_profit(simulation, list(simulation.setting.cheaters), 0, "nothing")


def _count_supervisors_pay(simulation: Simulation) -> int:
    """What two honest supervisors of three get, at the most."""
    return simulation.task.unburnt_fee_atoms * simulation.setting.params.supervisors_percent * 2 // 300


def _judge_retirement(simulation: Simulation) -> None:
    expect_hand_over(simulation, _FORGER, _UNLUCKY[0])
    _expect_refusals(simulation, 0, "every slot of the old committee")
    removed = {simulation.world.name_node(seat.node) for seat in simulation.task.seats if seat.offence}
    simulation.expect(removed == {_FORGER, _ACCOMPLICE}, "no honest seat is removed")
    expect_delivery(simulation)
    expect_paid(simulation, but=(_FORGER, _ACCOMPLICE))
    expect_profit(simulation, [_FORGER, _ACCOMPLICE], _count_supervisors_pay(simulation), "for their ballots")


def _judge_grinder(simulation: Simulation) -> None:
    task, task_state, params = simulation.task, simulation.task_state, simulation.setting.params
    _expect_refusals(simulation, 0, "every second version of a slot")
    won = [block.header.history for block in list_blocks(simulation) if block.work.task == task.id]
    is_fair = {slot.header.hash for slot in simulation.slots}.issuperset(won)
    blocks = f"{count_blocks(simulation, _MINER)} of {len(won)} blocks"
    simulation.expect(is_fair, f"each iteration has one draw, and {_MINER} wins {blocks}")
    expect_delivery(simulation)
    own = task_state.members[task_state.indices[simulation.world.find_node(_MINER)]].recorded
    miners_atoms = task.unburnt_fee_atoms * params.miners_percent // 100
    prize_atoms = miners_atoms * params.best_model_percent // 100
    wages_atoms = (miners_atoms - prize_atoms) * own // task_state.recorded
    most_atoms = wages_atoms + prize_atoms + compute_earned_subsidy(params, 0, task)
    expect_profit(
        simulation,
        list(simulation.setting.cheaters),
        most_atoms + _count_supervisors_pay(simulation),
        "no more than lucky honest nodes",
    )


SCENARIOS = {
    "committee-capture": Scenario(
        "The client holds two of three supervisors, who seal an offence for every honest seat.",
        _stage(
            {"client-0": Client, _FORGER: captors.Slanderer, _ACCOMPLICE: IdleSupervisor}, params=_IMPATIENT
        ),
        _judge_capture,
        _capture,
    ),
    "junk-history": Scenario(
        "Two of three supervisors record invented iterations for their own miner, and let the task stall.",
        _stage(
            {_MINER: Miner, _FORGER: captors.JunkRecorder, _ACCOMPLICE: IdleSupervisor}, params=_IMPATIENT
        ),
        _judge_junk,
        _capture,
    ),
    "retired-committee": Scenario(
        "Two expelled supervisors go on sealing with the old committee's key.",
        _stage(
            {_FORGER: captors.Usurper, _ACCOMPLICE: Supervisor},
            definition=define_task(epochs=8),
            params=REAL_AUDITS,
            iteration_ms=110,
        ),
        _judge_retirement,
        _capture,
    ),
    "beacon-grinder": Scenario(
        "Two of three supervisors seal each slot in many versions, to give their miner more draws.",
        _stage(
            {_MINER: captors.RedrawingMiner, _FORGER: captors.BeaconGrinder, _ACCOMPLICE: Supervisor},
            params=REAL_AUDITS,
        ),
        _judge_grinder,
        _capture,
    ),
}
