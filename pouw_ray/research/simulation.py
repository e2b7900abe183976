"""`simulate`: one run of the simulator, from a script or from `pouw simulate`."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from chain.errors import Invalid
from chain.ledger.rules.tasks.registration import MIN_MINERS
from chain.task.spec.definition import MAX_EPOCHS, MAX_MINERS, check_definition
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.research.arguments import change_params, resolve_roles
from pouw_ray.research.findings import describe_run
from pouw_ray.task import Task
from pouw_ray.task.fees import choose_fee

_MAX_SEED = 2**63 - 1


def simulate(
    scenario: str = "honest",
    *,
    seed: int = 0,
    roles: Mapping[str, str | type] | None = None,
    miners: int | None = None,
    epochs: int | None = None,
    params: Mapping[str, Any] | None = None,
    dataset: Dataset | None = None,
    task: Task | None = None,
) -> dict[str, Any]:
    """Run one small task through the real roles, in this process, on a simulated clock, network and disk.

    Name one of the scenarios that `pouw simulate --list` prints, or change the honest one with the arguments
    after `seed`. A changed run is held to the invariants, but has no expectations of its own.

    Args:
        seed: One seed gives one trace, in any process.
        roles: The nodes that cheat, as in `{"miner-2": "free-rider"}` or `{"miner-2": MyCheatingMiner}`.
        miners: How many train. By default 3, named `miner-0` to `miner-2`.
        epochs: By default 4.
        params: Changes to the network's constants, as in `{"audit_one_in": 8}`.
        dataset: With `task`, what to train in place of the usual perceptron. It may be a pretrained model.
        task: It gives the epochs, and by default the miners. Its fee, if it has one, replaces the 100 coins.

    Returns:
        A dict that `json.dumps` takes. `ok` says whether every invariant and expectation held, and `broken`
        lists those that did not. `nodes` has each node's `gain`, `block_rewards`, `blocks` and `offence`.
        `test_metrics` is the delivered model's, or None. docs/simulator.md describes every key.
    """
    if not isinstance(scenario, str) or scenario not in SCENARIOS:
        raise InputError(f"name one of these scenarios: {', '.join(SCENARIOS)}")
    seed, chosen = _check_integer("seed", seed, 0, _MAX_SEED), SCENARIOS[scenario]
    if any(change not in (None, {}) for change in (roles, params, miners, epochs, dataset, task)):
        if scenario != "honest":
            raise InputError(
                f"the scenario {scenario!r} fixes its own roles, miners, epochs and params; "
                "to choose them, leave the scenario out"
            )
        if dataset is None and task is None:
            setting = _resize_task(chosen.setting, miners, epochs)
        else:
            setting = _take_task(chosen.setting, dataset, task, miners, epochs)
        chosen = _change_scenario(setting, roles, params)
    try:
        with _hush_warnings():
            simulation = run_scenario(chosen, seed)
    except Invalid as error:
        if not params:
            raise
        # The ledger refuses some constants only when it sees them in the genesis block or with the order.
        raise InputError(f"change params, since the simulated task cannot run under them: {error}") from None
    return {"scenario": scenario, "seed": seed} | describe_run(simulation)


def _take_task(
    honest: ScenarioSetting,
    dataset: Dataset | None,
    task: Task | None,
    miners: int | None,
    epochs: int | None,
) -> ScenarioSetting:
    if not isinstance(dataset, Dataset) or not isinstance(task, Task | None):
        raise InputError("simulate takes a Dataset as dataset, and with it perhaps a Task as task")
    if epochs is not None:
        raise InputError("a task of your own gives its epochs under stop; leave epochs out")
    task = task or Task()
    defined = task.define(dataset, miners, 0)
    fee_atoms = choose_fee(honest.params, defined.definition, task.fee)
    return replace(
        honest,
        definition=defined.definition,
        fragments=defined.fragments,
        weights=defined.blobs,
        # The usual fee keeps the gains of different runs comparable.
        fee_atoms=max(fee_atoms, honest.fee_atoms) if task.fee is None else fee_atoms,
    )


def _resize_task(honest: ScenarioSetting, miners: int | None, epochs: int | None) -> ScenarioSetting:
    usual = honest.definition
    miners = usual.miners if miners is None else _check_integer("miners", miners, MIN_MINERS, MAX_MINERS)
    epochs = usual.stop.epochs if epochs is None else _check_integer("epochs", epochs, 1, MAX_EPOCHS)
    definition = define_task(miners, epochs)
    try:
        check_definition(definition)
    except Invalid:
        raise InputError(f"the simulated task has too few batches for {miners} miners; use fewer") from None
    return replace(honest, definition=definition)


def _change_scenario(
    setting: ScenarioSetting, roles: Mapping[str, str | type] | None, params: Mapping[str, Any] | None
) -> Scenario:
    constants = change_params(setting.params, params)
    # The simulator starts a node for each evaluator that a task takes.
    _check_integer("evaluators", constants.evaluators, 1, MAX_MINERS)
    setting = replace(setting, params=constants)
    setting = replace(setting, cheaters=resolve_roles(setting.node_counts.list_names(), roles))
    return Scenario("A script's own run.", setting, judge=lambda simulation: None, script=_wait_for_training)


def _wait_for_training(simulation: Simulation) -> None:
    """Each wait has a time limit, so one wait for the whole of a long task would call it stuck."""

    def has_passed(epoch: int) -> bool:
        is_over = all(simulation.list_results())
        return is_over or bool(simulation.slots and simulation.task_state.epochs_done >= epoch)

    for epoch in range(1, simulation.setting.definition.stop.epochs + 1):
        simulation.wait_until(partial(has_passed, epoch), f"epoch {epoch} ends")


def _check_integer(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


@contextmanager
def _hush_warnings() -> Iterator[None]:
    """Roles log a warning for each cheat. Python prints those that no handler takes, so add an idle one."""
    handler, logger = logging.NullHandler(), logging.getLogger("actors")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
