"""One run of `pouw demo`, and all that a user does with it afterwards."""

import csv
import gzip
import json
import random
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import pouw_ray
from actors.runtime.store import LmdbStore
from benchmarks.hardware import OTHER_HARDWARE
from chain.crypto.hashes import hash_bulk
from chain.ledger.state.tables import COINS
from chain.work.backends import BACKEND_NAMES
from pouw_ray.cli.inputs import save_result
from pouw_ray.result.audit import audit_result
from tests.pouw_ray.processes import DIGITS, pouw, pouw_json
from tests.release.surface import find_lost_keys

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    out, home, trace = folder / "out", folder / "home", folder / "trace"
    tracer = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,bind", "-o", trace]
    # Without the test wrapper's variables, the command must keep to loopback by itself.
    prefix = [
        "env",
        "-u",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER",
        "-u",
        "RAY_USAGE_STATS_ENABLED",
        "-u",
        "GLOO_SOCKET_IFNAME",
    ]
    done = pouw(
        "demo",
        "--out",
        out,
        "--home",
        home,
        "--json",
        prefix=prefix + (tracer if shutil.which("strace") else []),
    )
    return SimpleNamespace(
        out=out, home=home, trace=trace, stderr=done.stderr, summary=json.loads(done.stdout)
    )


def test_it_learns_and_reports_what_it_did(demo):
    summary = demo.summary
    assert summary == json.loads((demo.out / "result.json").read_text())
    assert summary["test_metrics"]["accuracy"] >= 0.94
    assert summary["dense_bytes"] == 4 * summary["parameters"] * summary["iterations"]
    assert 0 < summary["update_bytes"] < summary["dense_bytes"] / 10
    assert summary["audits"] >= 2 * 3
    assert 0 < summary["replayed_share"] < 1
    assert (summary["slashed"], summary["dismissed"], summary["halt"]) == ([], [], None)
    assert sorted(summary["backends"]) == ["miner-0", "miner-1", "miner-2"]
    assert all(len(names) == 1 and names[0] in BACKEND_NAMES for names in summary["backends"].values())
    assert find_lost_keys({"demo": summary}) == {}
    assert re.search(r"training: epoch \d+/25 .* height \d+", demo.stderr)


def test_the_fee_is_shared_as_the_rules_say(demo):
    earned = {"miner": 0, "supervisor": 0, "verifier": 0, "evaluator": 0, "client": 0}
    for payout in demo.summary["payouts"]:
        earned[payout["role"]] += payout["coins"] if payout["role"] == "client" else payout["earned"]
    assert (demo.summary["fee"], demo.summary["burnt"]) == (1, 0.2)
    # What a supervisor's late ballots leave unearned goes back to the client.
    assert earned["supervisor"] > 2 * earned["client"]
    earned["supervisor"] += earned.pop("client")
    expected = {"miner": 0.76 * 0.7, "supervisor": 0.76 * 0.2, "verifier": 0.04, "evaluator": 0.76 * 0.1}
    assert earned == pytest.approx(expected, abs=1e-6)
    assert 0 < sum(it["coins"] for it in demo.summary["subsidies"]) <= 0.25


def test_it_connects_to_nothing_beyond_loopback_but_the_resolver(demo):
    if not demo.trace.exists():
        pytest.skip("strace is not installed")
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', demo.trace.read_text()))
    resolvers = set(re.findall(r"^nameserver\s+(\S+)", Path("/etc/resolv.conf").read_text(), re.MULTILINE))
    assert "127.0.0.1" in addresses
    assert {it for it in addresses - resolvers if not re.match(r"(::ffff:)?127\.|::1$", it)} == set()


def test_predictions_agree_with_the_plain_torch_model(demo):
    rows = list(csv.reader(pouw("predict", demo.out, DIGITS).stdout.splitlines()))
    result, digits = pouw_ray.Result.load(demo.out), pouw_ray.Dataset.digits().rows
    guesses = result.model(torch.tensor(digits.features, dtype=torch.float32)).argmax(1).tolist()
    assert rows[0][0] == "prediction"
    assert sum(
        row[0] == str(target) for row, target in zip(rows[1:], digits.targets, strict=True)
    ) > 0.94 * len(digits)
    assert sum(row[0] != result.labels[guess] for row, guess in zip(rows[1:], guesses, strict=True)) <= 5


@pytest.mark.parametrize("environment", OTHER_HARDWARE.values(), ids=OTHER_HARDWARE)
def test_the_audit_replays_every_iteration_on_other_hardware(demo, environment):
    found = pouw_json("audit", demo.out, DIGITS, "--home", demo.home, environment=environment)
    assert found["replayed"] == demo.summary["iterations"]


@pytest.mark.parametrize("name", ["model.safetensors", "history.bin"])
def test_one_changed_byte_fails_the_audit_even_with_its_hash_made_to_match(demo, tmp_path, name):
    copy = shutil.copytree(demo.out, tmp_path / "copy")
    original = (demo.out / name).read_bytes()
    places = [len(original) - 1, *random.Random(0).sample(range(8_000, len(original)), 3)]
    for place in places:
        changed = original[:place] + bytes([original[place] ^ 1]) + original[place + 1 :]
        (copy / name).write_bytes(changed)
        digest = {f"{name.partition('.')[0]}_file_hash": hash_bulk(changed).hex()}
        (copy / "result.json").write_text(json.dumps(demo.summary | digest))
        with pytest.raises(pouw_ray.PouwError, match=name):
            audit_result(copy, DIGITS)
    shutil.copy(demo.out / "result.json", copy)
    assert "the audit failed" in pouw("audit", copy, DIGITS, expect=1).stderr


def test_other_data_or_a_flattering_summary_fails_the_audit(demo, tmp_path):
    lines = gzip.decompress(DIGITS.read_bytes()).splitlines(keepends=True)
    (tmp_path / "other.csv").write_bytes(b"".join([lines[1], lines[0], *lines[2:]]))
    assert "not the data" in pouw("audit", demo.out, tmp_path / "other.csv", expect=1).stderr
    copy = shutil.copytree(demo.out, tmp_path / "copy")
    (copy / "result.json").write_text(json.dumps(demo.summary | {"test_metrics": {"accuracy": 1.0}}))
    assert "test_metrics" in pouw("audit", copy, DIGITS, expect=1).stderr


def test_the_chain_verifies_and_holds_every_step(demo):
    found = pouw_json("chain", "verify", "--home", demo.home)
    atoms = found["atoms"]
    assert atoms["supply"] == atoms["coin"] + atoms["ticket"] + atoms["task"] + atoms["forfeit"]
    assert len(found["replicas"]) == 3
    steps = "BUY_TICKETS PAY_FOR_TASK JOIN_TASK DKG_SUCCESSFUL MESSAGE_HISTORY"
    steps += " COLLECT_VERIFICATIONS CHARGE_FOR_TASK"
    assert set(steps.split()) <= set(found["transactions"])
    blocks = pouw_json("chain", "show", "--last", 1000, "--home", demo.home)["blocks"]
    assert blocks[-1]["hash"] == found["tip"]
    assert blocks[0]["is_standing"]
    assert blocks[-1]["is_standing"]
    assert sum(block["task_id"] == demo.summary["task_id"] for block in blocks) == demo.summary["blocks"]


def test_a_coin_that_no_block_made_fails_the_verification(demo, tmp_path):
    home = shutil.copytree(demo.home, tmp_path / "home")
    store = LmdbStore(home / "nodes/replica-1/store")
    key, coin = next(store.scan(COINS.prefix))
    store.commit({key[:-1] + b"\xff": coin})
    store.close()
    assert "replica-1 is not valid" in pouw("chain", "verify", "--home", home, expect=1).stderr


def test_a_damaged_replica_is_named_and_the_others_still_answer(demo, tmp_path):
    home = shutil.copytree(demo.home, tmp_path / "home")
    (home / "nodes/replica-0/store/data.mdb").write_bytes(b"garbage" * 4_096)
    assert "replica-0 is not valid" in pouw("chain", "verify", "--home", home, expect=1).stderr
    assert pouw_json("chain", "show", "--home", home)["height"] > 0


def test_a_result_that_cannot_be_written_is_kept_elsewhere(demo, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    result = pouw_ray.Result.load(demo.out)
    assert [save_result(result, None).name for _ in range(2)] == ["pouw-result", "pouw-result-2"]
    with pytest.raises(pouw_ray.PouwError, match="the result is in") as caught:
        save_result(result, DIGITS)
    assert pouw_ray.Result.load(str(caught.value).split()[-2]).task_id == result.task_id
