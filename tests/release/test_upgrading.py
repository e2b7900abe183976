"""Today's code starts the networks of released homes."""

from types import SimpleNamespace

import pytest

import pouw_ray
from chain.ledger.versions import CURRENT_RULES
from pouw_ray.result.audit import audit_result
from pouw_ray.result.history_file import decode_history
from tests.release import surface
from tests.release.released import keep_keys

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def upgraded(released, tmp_path_factory):
    """The finished home, after a user has started it, run every command on it, and stopped it."""
    home, scratch = released.folder / "finished", tmp_path_factory.mktemp("upgraded")
    task_id, data = released.read_summary("conviction")["task_id"], released.find_data("conviction")
    printed = surface.run_network_commands(home, task_id, data, scratch)
    return SimpleNamespace(home=home, scratch=scratch, printed=printed, data=data)


def check_upgraded(home, before):
    """The old blocks stand, the next one carries the upgrade, and more follow. All verify from genesis."""
    chain, old = pouw_ray.Chain.open(home), before["Chain.blocks"]
    blocks = chain.blocks(1, 1_000)
    assert [it["hash"] for it in blocks[: len(old)]] == [it["hash"] for it in old]
    upgrades = [it["height"] for it in blocks for sent in it["transactions"] if sent["type"] == "UPGRADE"]
    assert upgrades == [len(old) + 1]
    assert chain.head()["rules"] == CURRENT_RULES.version
    assert chain.verify()["height"] > len(old) + 1


def read_rules(result):
    return decode_history((result / "history.bin").read_bytes())[0]


def test_a_home_upgrades_by_itself_and_goes_on_mining(released, upgraded):
    check_upgraded(upgraded.home, released.printed["homes"]["finished"])


def test_the_network_commands_print_the_same_keys(upgraded):
    assert surface.find_lost_keys(upgraded.printed) == {}


def test_the_encrypted_wallet_still_pays(released, upgraded):
    def find_coins(balances):
        return next(it["spendable"] for it in balances if it["name"] == surface.WALLET)

    before = find_coins(released.printed["homes"]["finished"]["wallet balance"])
    after = find_coins(pouw_ray.Chain.open(upgraded.home).balances())
    assert before - after == pytest.approx(upgraded.printed["wallet send"]["coins"] + 0.0001)


def test_an_old_result_is_delivered_again_as_it_was(released, upgraded):
    fetched, old = upgraded.scratch / "fetched", released.read_summary("conviction")
    assert keep_keys(upgraded.printed["task result"], old) == old
    for name in ("history.bin", "model.safetensors"):
        assert (fetched / name).read_bytes() == (released.find_result("conviction") / name).read_bytes()


def test_old_and_new_results_pass_the_audit_against_one_chain(released, upgraded):
    results = {1: released.find_result("conviction"), CURRENT_RULES.version: upgraded.scratch / "trained"}
    for version, result in results.items():
        assert read_rules(result).version == version
        assert audit_result(result, upgraded.data, home=upgraded.home)["ok"]


def test_a_task_that_was_cut_short_delivers_under_its_old_id(released, tmp_path):
    home, old = released.folder / "unfinished", released.printed["unfinished job"]
    with pouw_ray.Network.start(2, home=home) as network:
        result = network.job(old["task_id"]).result(timeout=240)
        status = network.job(old["id"]).status()
    assert status["former_task_ids"] == [old["task_id"]]
    assert result.task_id == status["task_id"] != old["task_id"]
    assert result.to_dict()["iterations"] == old["planned_iterations"]
    check_upgraded(home, released.printed["homes"]["unfinished"])

    (cut,) = (it for it in pouw_ray.Chain.open(home).tasks() if it["task_id"] == old["task_id"])
    assert (cut["outcome"], cut["slashed"]) == ("interrupted", [])
    earned = sum(it["earned"] for it in cut["payouts"])
    (refund,) = (it["coins"] for it in cut["payouts"] if it["role"] == "client")
    assert 0 < earned < cut["fee"]
    assert earned + refund == pytest.approx(cut["fee"])
