import json
import re
import shutil
import subprocess
import sys

import pytest
from msgspec.structs import replace

from actors.cluster.errors import ClusterError
from actors.roles.client.jobs import FRAGMENTS
from actors.roles.client.role import Client
from actors.roles.replica import queries
from pouw_ray import Result
from pouw_ray.result.delivered import read_delivered
from pouw_ray.result.history_file import decode_history
from pouw_ray.result.report import page
from tests.pouw_ray.pages.hostile import LABELS, TARGET, TASK_NAME
from tests.release.released import Released

NO_TEST, NO_CHAIN = "The test rows were not at hand", "The chain was not at hand"


def read_report(folder):
    return (folder / "report.html").read_text("utf-8")


def read_summary(run):
    return json.loads((run.folder / "result/result.json").read_text())


def open_report(browser, run, **options):
    url = (run.folder / "result/report.html").as_uri()
    browser.open(url, **options)
    return url


def remake_report(run, change):
    """From a history in which each slot is changed into a list of slots."""
    folder = run.folder / "result"
    history_file = decode_history((folder / "history.bin").read_bytes())[1]
    history_file = replace(
        history_file, slots=tuple(new for slot in history_file.slots for new in change(slot))
    )
    extras = page.ReportExtras(activity=run.query(queries.query_activity, history_file.assignment.task))
    return page.make_report(read_summary(run), history_file, read_delivered(folder), extras)


@pytest.mark.parametrize("name", ["cheated", "folded"])
@pytest.mark.parametrize("width", [1200, 360])
def test_a_report_loads_nothing_and_fits_the_screen(browser, request, name, width):
    url = open_report(browser, request.getfixturevalue(name), width=width)
    assert browser.requests == {url}
    assert browser.complaints == []
    assert not browser.overflows


def test_a_report_follows_the_colour_scheme(browser, cheated):
    def read_red(scheme):
        open_report(browser, cheated, scheme=scheme)
        return int(re.search(r"\d+", browser.evaluate("getComputedStyle(document.body).backgroundColor"))[0])

    assert read_red("dark") < 50 < 200 < read_red("light")


def test_users_text_stays_text(browser, cheated, folded):
    open_report(browser, cheated)
    assert browser.read("h1") == [TASK_NAME]
    assert browser.read("header bdi") == [TARGET]
    shown = set(browser.read(".matrix tbody th"))
    assert shown - set(LABELS) == {"\\u202eturned", "long" * 9 + "l..."}
    assert len(shown) == len(LABELS)
    assert browser.read("img, script, [onfocus], .matrix b") == []
    open_report(browser, folded)
    assert f"predicted {TARGET}" in browser.read("figcaption span")
    assert browser.read("script") == []


def test_the_confusion_matrix_agrees_with_the_evaluators(browser, cheated):
    open_report(browser, cheated)
    hits, rows = (sum(int(it or 0) for it in browser.read(cells)) for cells in (".matrix .hit", ".matrix td"))
    accuracy = read_summary(cheated)["test_metrics"]["accuracy"]
    assert 0.5 < hits / rows == accuracy < 1
    assert browser.read(".figures dd")[0].startswith(f"{accuracy:.2%}")


def test_a_regression_has_residuals_and_a_curve_for_each_fold(browser, folded):
    open_report(browser, folded)
    assert len(browser.read("#test circle")) == 80
    assert sum(int(note.split()[0]) for note in browser.read("#test rect")) == 80
    assert browser.read("#curves polyline") == ["miner-0", "miner-1", "fold 1", "fold 2"]


def test_a_cheater_shows_from_inquiry_to_forfeit(browser, cheated):
    open_report(browser, cheated)
    assert browser.read("#curves figure:first-child polyline")[2:] == ["miner-2", "miner-3 (convicted)"]
    assert browser.read(".incidents .tag") == ["inquiry", "conviction", "rollback"]
    assert "miner-3 is removed for a false iteration" in browser.read(".incidents li")[1]
    assert "miner-3false iteration10.00" in browser.read("tr")
    discarded = read_summary(cheated)["discarded_iterations"]
    assert f"discards {discarded} iterations" in browser.read(".incidents li")[2]


def test_the_report_shows_what_was_replayed_burnt_and_minted(browser, cheated):
    open_report(browser, cheated)
    summary = read_summary(cheated)
    assert browser.read(".figures dd")[-1] == f"{summary['replayed_share']:.1%}sampled assurance"
    assert "1.00 coins, of which 0.20 were burnt" in browser.read(".facts dd")
    assert "Subsidy" in browser.read("th")
    assert any(row.startswith("verifier-0verifier") for row in browser.read("tr"))


def test_the_timeline_has_each_phase_and_block(browser, cheated):
    open_report(browser, cheated)
    lanes = [lane.split()[0] for lane in browser.read(".lanes > span")]
    assert lanes[:5] == ["Recruiting", "Key", "Training", "Evaluation", "Payment"]
    assert len(browser.read(".ticks.c1 line")) == read_summary(cheated)["blocks"] > 0


def test_a_report_survives_loading_and_saving(cheated, tmp_path):
    Result.load(cheated.folder / "result").save(tmp_path)
    assert read_report(tmp_path) == read_report(cheated.folder / "result")
    assert "Confusion matrix" in read_report(tmp_path)


def test_a_client_keeps_only_the_test_part_and_serves_it_after_a_restart(cheated, tmp_path):
    world = cheated.simulation.world
    world.crash("client-0")
    world.start("client-0")
    cheated.job.result().save(tmp_path)
    assert read_report(tmp_path) == read_report(cheated.folder / "result")
    assert FRAGMENTS.values(world.hosts["client-0"].disk) == []
    kept = cheated.call("client-0", Client.read_test_fragments, bytes.fromhex(cheated.job.id))
    assert len(kept) == cheated.simulation.setting.definition.test_fragments


def test_a_lost_report_is_made_again_from_the_history_without_torch(cheated, tmp_path):
    shutil.copytree(cheated.folder / "result", tmp_path / "old", ignore=shutil.ignore_patterns("*.html"))
    script = "import sys, pouw_ray; pouw_ray.Result.load('old').save('new'); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert all(text in read_report(tmp_path / "new") for text in (NO_TEST, NO_CHAIN, "miner-3 is removed"))


def test_a_chain_that_does_not_answer_costs_only_the_blocks(cheated, tmp_path, monkeypatch):
    def fail(*arguments):
        raise ClusterError("no chain replica answers")

    monkeypatch.setattr(cheated, "query", fail)
    cheated.job.result().save(tmp_path)
    assert NO_CHAIN in read_report(tmp_path)
    assert NO_TEST not in read_report(tmp_path)


def test_a_failure_on_the_test_part_does_not_lose_the_model(cheated, tmp_path, monkeypatch, caplog):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(page, "predict", fail)
    cheated.job.result().save(tmp_path)
    assert Result.load(tmp_path).to_dict() == read_summary(cheated)
    assert NO_TEST in read_report(tmp_path)
    assert "MemoryError" in caplog.text


def test_a_long_history_makes_a_small_report(cheated):
    assert read_summary(cheated)["iterations"] * 100 > 11_000
    assert len(remake_report(cheated, lambda slot: [slot] * 100)) < 60_000


@pytest.mark.parametrize("claim", [0, 1 << 62])
def test_a_false_clock_does_not_stretch_the_timeline(cheated, claim):
    def falsify(slot):
        messages = [
            replace(it, signed=replace(it.signed, body=replace(it.signed.body, finished_ms=claim)))
            for it in slot.body.messages
        ]
        return [replace(slot, body=replace(slot.body, messages=tuple(messages)))]

    def list_phases(report):
        return re.findall(rb'<rect class="phase.*', report)

    assert list_phases(remake_report(cheated, falsify)) == list_phases(
        remake_report(cheated, lambda it: [it])
    )


def test_a_released_result_gets_a_new_report_with_what_its_history_shows(tmp_path):
    folder = Released(tmp_path).find_result("conviction")
    (folder / "report.html").unlink()
    result = Result.load(folder)
    result.save(tmp_path / "new")
    assert "replayed_share" not in result.to_dict()
    assert re.search(r"<dt>Replayed</dt><dd>[1-9][\d.]*%", read_report(tmp_path / "new"))
    assert "miner-2 is removed" in read_report(tmp_path / "new")
