import json

import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from chain.params import COIN, LOCAL, PRESETS
from chain.task.spec.definition import FullAssurance, StopRule
from chain.task.spec.pricing import count_covered_iterations, count_most_iterations
from pouw_ray import Dataset, InputError, Task
from pouw_ray.cli import app
from pouw_ray.task.fees import choose_fee
from pouw_ray.task.plan import describe_plan
from pouw_ray.task.submission import prepare
from tests.pouw_ray.processes import DIGITS

LONG = {"stop": {"epochs": 10_000}}


def submit(**keys):
    return prepare(LOCAL, Dataset.digits(), Task.from_dict({"tau": 0.1, **keys}), 3, 0)


def plan(**keys):
    return describe_plan(LOCAL, submit(**keys))


def test_one_coin_is_the_default_for_the_digits_and_covers_them(caplog):
    found = plan()
    assert (found["fee"], found["burnt"], found["assurance"]) == (1, 0.2, "sampled")
    assert found["paid_iterations"] == found["planned_iterations"] > 1_000
    assert caplog.text == ""


@pytest.mark.parametrize("keys", [{}, LONG], ids=["short", "long"])
def test_full_assurance_doubles_the_default_fee(keys):
    assert plan(assurance="full", **keys)["fee"] == pytest.approx(2 * plan(**keys)["fee"], abs=0.02)


@pytest.mark.parametrize("params", PRESETS.values(), ids=PRESETS)
@pytest.mark.parametrize(("miners", "epochs"), [(2, 1), (30, 1), (3, 10_000)])
def test_the_default_fee_covers_the_plan_and_its_miners(params, miners, epochs):
    definition = replace(submit().defined.definition, miners=miners, stop=StopRule(epochs))
    fee_atoms = choose_fee(params, definition, None)
    assert count_covered_iterations(params, definition, fee_atoms) == count_most_iterations(definition)
    assert fee_atoms >= max(miners * params.fee_atoms_per_miner, params.min_task_fee_atoms)


def test_a_short_fee_is_taken_with_a_warning_that_names_one_that_covers(caplog):
    found = plan(fee=1, **LONG)
    assert found["paid_iterations"] < found["planned_iterations"]
    assert f"covers {found['paid_iterations']:,} of up to {found['planned_iterations']:,}" in caplog.text
    assert f"A fee of {found['covering_fee']} coins covers the whole plan" in caplog.text
    caplog.clear()
    assert submit(fee=found["covering_fee"], **LONG).order.fee_atoms > COIN
    assert caplog.text == ""
    submit(fee=round(found["covering_fee"] - 0.01, 2), **LONG)
    assert "warning" in caplog.text


def test_a_task_that_no_ticket_would_take_is_refused():
    endless = {"stop": {"epochs": 2**32 - 1}}
    with pytest.raises(InputError, match="larger than workers take.*lower stop.epochs"):
        submit(**endless)
    assert submit(fee=100, **endless).order.fee_atoms == 100 * COIN
    with pytest.raises(InputError, match="101 miners take a fee of at least 1.01 coins"):
        choose_fee(LOCAL, replace(submit().defined.definition, miners=101), 1)


def test_assurance_reaches_the_definition_and_keeps_the_storage():
    assert submit(storage="reed_solomon").defined.definition.safeguards == "reed_solomon"
    definition = submit(storage="reed_solomon", assurance="full").defined.definition
    assert definition.safeguards == FullAssurance("reed_solomon")
    with pytest.raises(InputError, match="assurance.*full"):
        Task.from_dict({"assurance": "total"})


@pytest.mark.parametrize(
    ("written", "flags", "chosen"),
    [
        ("full", [], "full"),
        ("full", ["--assurance", "sampled"], "sampled"),
        ("null", ["--assurance", "full"], "full"),
    ],
)
def test_the_flag_wins_over_the_file(write, written, flags, chosen):
    task = write(f"tau: 0.1\nassurance: {written}", "task.yaml")
    done = CliRunner().invoke(app, ["train", str(DIGITS), "--task", str(task), *flags, "--dry-run", "--json"])
    assert json.loads(done.stdout)["assurance"] == chosen


def test_a_task_that_its_stop_rule_will_end_needs_no_fee_for_all_its_epochs():
    assert plan(stop={"epochs": 1_000_000_000, "patience": 3})["fee"] == 100
    assert plan(stop={"epochs": 30, "patience": 3})["fee"] == 1
