"""Rehearsing the next upgrade, with rules that differ from the current ones in little but their version."""

from collections.abc import Iterable
from dataclasses import replace

from msgspec import structs

from actors.simulator.invariants import list_blocks
from actors.simulator.scenarios.expectations import expect_no_harm
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from chain.ledger.state.ledger import Rulebook
from chain.ledger.state.tables import read_rules_version
from chain.ledger.versions import CURRENT_RULES, RULEBOOK
from chain.params import COIN

NEXT_RULES = replace(
    CURRENT_RULES,
    version=CURRENT_RULES.version + 1,
    amend_params=lambda params: structs.replace(CURRENT_RULES.amend_params(params), subsidy_atoms=40 * COIN),
)
NEXT_RELEASE = Rulebook(*RULEBOOK.versions, NEXT_RULES)
LAGGARD = "replica-2"


def install(simulation: Simulation, rulebook: Rulebook, names: Iterable[str]) -> None:
    """As an operator does it: stop the role, replace the release, and start the role again from its disk."""
    for name in names:
        simulation.world.crash(name)
        simulation.world.hosts[name].rulebook = rulebook
        simulation.world.start(name)


def wait_for_recorded_work(simulation: Simulation) -> None:
    simulation.wait_until(
        lambda: simulation.records and simulation.task.history, "the chain records some training"
    )


def _upgrade_in_mid_task(simulation: Simulation) -> None:
    hosts, note = simulation.world.hosts, simulation.event_log.note
    wait_for_recorded_work(simulation)
    note(f"all but {LAGGARD} install a release with newer rules")
    install(simulation, NEXT_RELEASE, [name for name in hosts if name != LAGGARD])
    simulation.wait_until(lambda: hosts[LAGGARD].error, f"{LAGGARD} stops")
    simulation.expect("upgrade needed" in hosts[LAGGARD].error, f"{LAGGARD} stops: {hosts[LAGGARD].error}")
    note(f"{LAGGARD} installs it too")
    install(simulation, NEXT_RELEASE, [LAGGARD])


def _judge_upgrade(simulation: Simulation) -> None:
    versions = {read_rules_version(host.disk) for host in simulation.world.list_hosts("replica")}
    simulation.expect(versions == {NEXT_RULES.version}, "every replica runs the new rules")
    subsidy_atoms = list_blocks(simulation)[-1].transactions[0].body.output_atoms
    simulation.expect(subsidy_atoms < 41 * COIN, "blocks pay the new rules' subsidy")
    first = next(iter(simulation.event_log.records.values()))[-1]
    refund_atoms = sum(output.atoms for output in first.payouts if output.owner == first.client)
    simulation.expect(
        first.outcome == "interrupted" and 0 < refund_atoms < first.fee_atoms,
        f"the interrupted task pays for its recorded work, and refunds {refund_atoms / COIN:.1f} coins",
    )
    expect_no_harm(simulation)


UPGRADE = Scenario(
    "Every node installs new rules in mid-task; the task is settled, posted again and delivered.",
    ScenarioSetting(define_task(epochs=8)),
    _judge_upgrade,
    _upgrade_in_mid_task,
)
