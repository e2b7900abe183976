"""Tasks that go back, are stopped or run out of fee, as their client sees them."""

import json
import shutil
from contextlib import nullcontext
from types import SimpleNamespace
from typing import get_args

import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from actors.roles.replica import queries
from actors.simulator.cheaters import CHEATERS
from actors.simulator.packet_filter import is_in_session
from actors.simulator.setting import FAST_PARAMS
from chain.ledger.types.task_record import TaskOutcome
from chain.params import COIN
from chain.task.history.events import AuditReport, Finding
from pouw_ray import Chain, Dataset, InputError, PouwError, Task, TaskFailed
from pouw_ray.cli import app
from pouw_ray.formatting.descriptions import NodeNamer, describe_settlement
from pouw_ray.result.audit import audit_result
from pouw_ray.result.entries import count_replayed, list_delivered
from pouw_ray.result.history_file import decode_history
from pouw_ray.result.summary import summarise
from tests.pouw_ray.pages.runs import Run
from tests.pouw_ray.pages.test_explorer import fetch
from tests.pouw_ray.pages.test_report import read_report, read_summary
from tests.pouw_ray.processes import DIGITS

LONG = {
    "model": {"layers": [{"dense": {"units": 10}}]},
    "optimizer": {"type": "sgd", "learning_rate": 0.1},
    "tau": 0.05,
    "stop": {"epochs": 100},
}


def start(folder, miners=2, cheaters=None, params=FAST_PARAMS, **keys):
    return Run(folder, Dataset.read(DIGITS), Task.from_dict(LONG | keys), miners, cheaters, params)


def read_history(run):
    return decode_history((run.folder / "result/history.bin").read_bytes())[1]


def stop_by_command(run, monkeypatch):
    """The simulated clock moves whenever the command waits."""
    network = SimpleNamespace(job=lambda id: run.job)
    monkeypatch.setattr("pouw_ray.cli.task.open_network", lambda home, address: nullcontext(network))
    clock = SimpleNamespace(monotonic=lambda: 0, sleep=lambda seconds: run.simulation.wait(200))
    monkeypatch.setattr("pouw_ray.job.time", clock)
    monkeypatch.setattr("pouw_ray.cli.task.time", clock)
    command = ["task", "stop", run.job.id, "--out", str(run.folder / "result")]
    return CliRunner().invoke(app, command, catch_exceptions=False)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """It goes back after a conviction, and is stopped two epochs later."""
    run = start(tmp_path_factory.mktemp("stopped"), 3, {"miner-2": CHEATERS["late-free-rider"]})
    run.simulation.wait_until(lambda: run.job.status()["rollbacks"], "the task goes back")
    run.simulation.wait_for_epochs(run.simulation.task_state.epochs_done + 2)
    run.job.stop()
    return run.finish()


def test_a_stopped_task_pays_for_its_recorded_work_and_delivers(stopped):
    summary, status = read_summary(stopped), stopped.job.status()
    assert (summary["halt"], status["halt"], status["phase"]) == ("stopped", "stopped", "done")
    assert 2 <= summary["epochs"] < 20
    assert summary["test_metrics"]["accuracy"] > 0.8
    (refund,) = (it["coins"] for it in summary["payouts"] if it["role"] == "client")
    assert 0.8 * (1 - summary["iterations"] / status["paid_iterations"]) <= refund < 0.8
    assert "Training ended early: the client stopped it" in read_report(stopped.folder / "result")
    with pytest.raises(InputError, match="has ended already"):
        stopped.job.stop()


def test_a_rollback_is_no_fold_and_its_discarded_iterations_are_not_in_the_model(stopped):
    summary, status = read_summary(stopped), stopped.job.status()
    assert (status["run"], status["runs"], summary["rollbacks"], summary["folds"]) == (1, 1, 1, [])
    delivered = list_delivered(read_history(stopped))
    assert len(delivered) == summary["iterations"] - summary["discarded_iterations"] < summary["iterations"]
    assert audit_result(stopped.folder / "result", DIGITS, home=stopped.home.path)["replayed"] == len(
        delivered
    )
    convict = stopped.simulation.world.find_node("miner-2")
    (kept,) = (it["kept_iterations"] for it in summary["miners"] if it["offence"])
    assert kept == sum(it.signer == convict for it in delivered) > 0
    assert "fold" not in read_report(stopped.folder / "result")


def test_an_iteration_that_was_replayed_several_times_counts_once(stopped):
    history = read_history(stopped)
    delivered = list_delivered(history)

    def count(change):
        slots = [replace(it, body=replace(it.body, events=change(it.body.events))) for it in history.slots]
        return count_replayed(replace(history, slots=tuple(slots)), delivered)

    def count_only(kind):
        return count(lambda events: tuple(it for it in events if isinstance(it.body, kind)))

    total, checked, found = count(lambda events: events * 2), count_only(AuditReport), count_only(Finding)
    assert total / len(delivered) == read_summary(stopped)["replayed_share"] < 1
    assert 0 < max(checked, found) < total <= checked + found
    assert count(lambda events: ()) == 0


@pytest.mark.parametrize(
    "change", [{"replayed_share": 1.0}, {"halt": None}, {"burnt": 0}, {"subsidies": [{}]}]
)
def test_the_audit_checks_the_new_figures_and_misses_none_that_is_left_out(stopped, tmp_path, change):
    copy, summary, (key,) = (
        shutil.copytree(stopped.folder / "result", tmp_path / "copy"),
        read_summary(stopped),
        change,
    )
    for forged in (summary | change, {name: it for name, it in summary.items() if name != key}):
        (copy / "result.json").write_text(json.dumps(forged))
        with pytest.raises(PouwError, match=f"'{key}' in result.json"):
            audit_result(copy, DIGITS, home=stopped.home.path)


@pytest.mark.parametrize(
    "falsify",
    [lambda body: {"finished_ms": 1 << 50}, lambda body: {"started_ms": 5, "finished_ms": 6}],
    ids=["stretched", "shrunk"],
)
def test_false_clocks_give_way_to_the_time_that_was_sealed(stopped, falsify):
    def change(slot):
        messages = [
            replace(it, signed=replace(it.signed, body=replace(it.signed.body, **falsify(it.signed.body))))
            for it in slot.body.messages
        ]
        ids = {old.signed.id: new.signed.id for old, new in zip(slot.body.messages, messages, strict=True)}
        entries = tuple(replace(it, message=ids[it.message]) for it in slot.summary.entries)
        body = replace(slot.body, messages=tuple(messages))
        return replace(slot, body=body, summary=replace(slot.summary, entries=entries))

    history = read_history(stopped)
    bodies = [it.signed.body for slot in history.slots for it in slot.body.messages]
    claimed_ms = max(it.finished_ms for it in bodies) - min(it.started_ms for it in bodies)
    assert read_summary(stopped)["train_seconds"] == claimed_ms / 1000
    log = history.slots[-1].task_state.work_log
    found = summarise(replace(history, slots=tuple(map(change, history.slots))))
    assert found["train_seconds"] == (log.last_ms - log.first_ms) / 1000 > 2


def test_an_absent_nodes_stake_is_held_and_is_no_part_of_its_pay(stopped):
    task, node = stopped.simulation.task, stopped.simulation.world.find_node("miner-0")
    namer = NodeNamer(stopped.read_nodes(), stopped.home)
    payouts = tuple(
        replace(it, atoms=it.atoms - 10 * COIN) if it.owner == node else it for it in task.payouts
    )
    found = describe_settlement(namer, replace(task.penalise(node, 0, "absence"), payouts=payouts))
    assert [(it["name"], it["stake_held"]) for it in found["dismissed"]] == [("miner-0", 10)]
    assert [it["name"] for it in found["slashed"]] == ["miner-2"]
    earned = read_summary(stopped)["payouts"][0]["earned"]
    assert (found["payouts"][0]["earned"], found["payouts"][0]["stake_returned"]) == (earned, 0)


def test_every_way_to_fail_is_explained(stopped):
    outcomes = set(get_args(TaskOutcome)) - {"", "evaluated", "diverged"}
    texts = {stopped.job._explain(replace(stopped.simulation.task, outcome=it)) for it in outcomes}
    assert len(texts) == len(outcomes)


def test_a_short_fee_delivers_what_it_bought_and_full_assurance_replays_all_of_it(tmp_path):
    params = replace(FAST_PARAMS, min_task_fee_atoms=COIN // 100)
    run = start(tmp_path, params=params, fee=0.02, assurance="full").finish()
    summary, status = read_summary(run), run.job.status()
    assert (summary["halt"], summary["assurance"], summary["replayed_share"]) == ("fee_used_up", "full", 1.0)
    assert summary["iterations"] == status["paid_iterations"] < status["planned_iterations"]
    assert summary["test_metrics"]["accuracy"] > 0.8
    assert audit_result(tmp_path / "result", DIGITS, home=run.home.path)["replayed"] == summary["iterations"]
    assert "100%" in read_report(tmp_path / "result")


def test_a_task_that_is_stopped_before_its_first_iteration_still_delivers(tmp_path, monkeypatch):
    run = start(tmp_path)
    run.simulation.wait_until(lambda: run.job.status()["phase"] == "keying", "the task has workers")
    # As with a large model, no iteration is ready by the time that the request arrives.
    session = run.simulation.task.terms.session
    run.simulation.world.is_blocked = lambda source, target, packet: (
        source.name.startswith("miner") and is_in_session(session, packet)
    )
    assert "the client stopped it" in stop_by_command(run, monkeypatch).stdout
    assert audit_result(tmp_path / "result", DIGITS)["replayed"] == read_summary(run)["iterations"] == 0


def test_stopping_a_task_without_workers_revokes_it(tmp_path, monkeypatch, serve):
    run = start(tmp_path)
    run.simulation.wait_until(lambda: run.job.status()["phase"] == "recruiting", "the task is posted")
    assert "revoked" in stop_by_command(run, monkeypatch).stdout
    with pytest.raises(TaskFailed, match="refunded, less the burn"):
        run.job.result()
    run.write_home(run.home.path)
    (task,) = (it for it in Chain.open(run.home.path).tasks() if not it["is_standing"])
    assert (task["burnt"], [it["coins"] for it in task["payouts"]]) == (0.2, [0.8])
    activity = run.query(queries.query_activity, run.simulation.task.id)
    assert (activity[0].transactions, activity[-1].transactions[-1]) == (("PAY_FOR_TASK",), "REVOKE_TASK")
    assert fetch(serve(run.home.path), f"/tasks/{task['task_id']}")[0] == 200
