"""Clients whose orders are meant to cheat or to jam."""

import dataclasses
from collections.abc import Callable

from msgspec.structs import replace

from actors.simulator.cheaters.client import Jammer, JammersMiner
from actors.simulator.invariants import list_blocks
from actors.simulator.profit import compute_profit
from actors.simulator.scenarios.expectations import expect_no_harm
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import REAL_AUDITS, ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from chain.ledger.state.tables import TICKETS
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import ChargeForTask
from chain.params import COIN
from chain.task.spec.definition import MAX_EPOCHS
from chain.task.spec.pricing import TicketLimits, count_covered_iterations
from chain.task.spec.selection import TICKET_ROLES


def _delay_client(simulation: Simulation, condition: Callable[[], object], what: str) -> None:
    """The first client posts its task only once this has come about."""
    simulation.world.crash("client-0")
    simulation.wait_until(condition, what)
    simulation.world.start("client-0")


def _list_ticket_holders(setting: ScenarioSetting) -> list[str]:
    return [name for name in setting.node_counts.list_names() if name.startswith(TICKET_ROLES)]


def _list_jam(simulation: Simulation) -> list[TaskRecord]:
    jammer = simulation.world.find_node("client-1")
    return [records[-1] for records in simulation.event_log.records.values() if records[-1].client == jammer]


def _post_into_jam(simulation: Simulation) -> None:
    def count_open() -> int:
        return sum(task.phase == "recruiting" for task in _list_jam(simulation))

    _delay_client(simulation, lambda: count_open() == Jammer.tasks, "the jam is posted")
    simulation.wait_until(lambda: simulation.records and simulation.task.seats, "the honest task is seated")
    applications = sum(len(task.draw.applications) for task in _list_jam(simulation) if task.draw)
    simulation.expect(
        count_open() == Jammer.tasks and applications,
        f"the honest task starts while {count_open()} others are open, with {applications} applications",
    )
    simulation.wait_until(lambda: all(it.phase == "closed" for it in _list_jam(simulation)), "the jam ends")


def _judge_task_jam(simulation: Simulation) -> None:
    payloads = (it.body.payload for block in list_blocks(simulation) for it in block.transactions)
    charged = {payload.task for payload in payloads if isinstance(payload, ChargeForTask)}
    is_cleared = all(task.outcome == "expired" and task.id not in charged for task in _list_jam(simulation))
    simulation.expect(is_cleared, "the dead tasks close by themselves")
    cost_atoms, fines_atoms = (-compute_profit(simulation, [name]) for name in ("client-1", "miner-3"))
    simulation.expect(
        cost_atoms >= Jammer.tasks * COIN // 5,
        f"each costs the jammer at least a fifth of a coin ({cost_atoms / COIN:.2f} in all)",
    )
    simulation.expect(fines_atoms >= COIN, f"its miner is fined for staying away ({fines_atoms / COIN:.2f})")
    expect_no_harm(simulation)


TASK_JAM = Scenario(
    "A client posts 24 tasks that wait for its own miner, who never applies.",
    ScenarioSetting(
        params=REAL_AUDITS,
        clients=2,
        extra_nodes={"miner": 1},
        cheaters={"client-1": Jammer, "miner-3": JammersMiner},
    ),
    _judge_task_jam,
    _post_into_jam,
)


def _train_until_fee_is_used_up(simulation: Simulation) -> None:
    setting = simulation.setting
    covered = count_covered_iterations(setting.params, setting.definition, setting.fee_atoms)

    def is_over() -> object:
        return simulation.slots and (simulation.task_state.ending or simulation.task_state.recorded > covered)

    simulation.wait_until(is_over, "the fee is used up")
    log, recorded = simulation.task_state.work_log, simulation.task_state.recorded
    simulation.expect(
        recorded == covered and log is not None and log.halt == "fee_used_up",
        f"training ends with the {covered} iterations that the fee covers ({recorded} are recorded)",
    )


def _judge_endless_task(simulation: Simulation) -> None:
    cost_atoms = -compute_profit(simulation, ["client-0"])
    # A few atoms of rounding come back.
    is_paid = cost_atoms >= simulation.setting.fee_atoms * 999 // 1_000
    simulation.expect(is_paid, f"the client pays its whole fee for them ({cost_atoms / COIN:.5f})")
    expect_no_harm(simulation)


# A whole coin would buy 24,000 iterations, so this network and its tickets take a fee that buys 149.
_SMALL_FEE_ATOMS = COIN // 160
_ENDLESS = ScenarioSetting(
    definition=replace(define_task(epochs=MAX_EPOCHS), expected_seconds=3_600),
    params=replace(REAL_AUDITS, min_task_fee_atoms=_SMALL_FEE_ATOMS),
    fee_atoms=_SMALL_FEE_ATOMS,
)
ENDLESS_TASK = Scenario(
    "A client orders four billion epochs for the lowest fee.",
    dataclasses.replace(
        _ENDLESS,
        limits=dict.fromkeys(_list_ticket_holders(_ENDLESS), TicketLimits(min_fee_per_miner_atoms=0)),
    ),
    _judge_endless_task,
    _train_until_fee_is_used_up,
)


def _post_once_all_hold_tickets(simulation: Simulation) -> None:
    def count_holders() -> int:
        disk = simulation.event_log.find_best_replica()[0].disk
        return len({ticket.owner for ticket in TICKETS.values(disk)})

    everyone = len(_list_ticket_holders(simulation.setting))
    _delay_client(simulation, lambda: count_holders() == everyone, "everyone holds tickets")


def _judge_self_dealing(simulation: Simulation) -> None:
    task, setting = simulation.task, simulation.setting
    own = {"client-0", *_list_ticket_holders(setting)}.difference(setting.limits)
    seated = {simulation.world.name_node(seat.node) for seat in task.seats}
    is_all_its_own = seated <= own and task.outcome == "evaluated"
    simulation.expect(is_all_its_own, f"the client's own nodes fill all {len(seated)} seats, and finish")
    simulation.expect(task.blocks == 0, f"the task wins no block ({task.blocks})")
    profit_atoms = compute_profit(simulation, own)
    simulation.expect(profit_atoms < 0, f"together they lose by it ({profit_atoms / COIN:+.2f} coins)")


# The fee is about the least whose quarter would not cut the subsidies that this much work earns.
_SELF_DEALT = ScenarioSetting(
    definition=define_task(miners=2, epochs=2), params=REAL_AUDITS, fee_atoms=20 * COIN
)
SELF_DEALING = Scenario(
    "A client posts a task that only its own tickets take, to fill every seat and mine with it.",
    # Its nodes are the extra ones. They train honestly, and the model is too large for all the others.
    dataclasses.replace(
        _SELF_DEALT,
        extra_nodes={"miner": 2, "supervisor": 3, "verifier": 3, "evaluator": 3},
        limits=dict.fromkeys(_list_ticket_holders(_SELF_DEALT), TicketLimits(max_weights=1_000)),
    ),
    _judge_self_dealing,
    _post_once_all_hold_tickets,
)

SCENARIOS = {"endless-task": ENDLESS_TASK, "self-dealing": SELF_DEALING, "task-jam": TASK_JAM}
