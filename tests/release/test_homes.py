"""Released homes open without their network, and read as they did."""

import pytest

from actors.runtime.home import Home, HomeError, unlock
from pouw_ray.formatting.descriptions import name_agent
from pouw_ray.formatting.money import format_address
from tests.release.released import HOMES, keep_keys
from tests.release.surface import PASSPHRASE, WALLET, read_home


@pytest.mark.parametrize("home", HOMES)
def test_it_verifies_to_the_same_hashes_and_prints_the_same(released, home):
    stores = {path: path.read_bytes() for path in (released.folder / home).glob("nodes/*/store/data.mdb")}
    found, expected = read_home(released.folder / home), released.printed["homes"][home]
    assert keep_keys(found, expected) == expected
    # Reading upgrades nothing.
    assert found["chain show"]["rules"] == 1
    assert [path for path, data in stores.items() if path.read_bytes() != data] == []


def test_the_finished_home_holds_a_conviction_and_a_failure(released):
    tasks = released.printed["homes"]["finished"]["Chain.tasks"]
    assert [cheat["name"] for task in tasks for cheat in task["slashed"]] == ["miner-2"]
    assert {task["outcome"] for task in tasks if not task["is_standing"]} == {"evaluated", "diverged"}


def test_the_wallet_opens_with_its_passphrase_and_no_other(released):
    key_file = Home(released.folder / "finished").read_key_file(name_agent(WALLET))
    (owner,) = (it for it in released.printed["homes"]["finished"]["wallet balance"] if it["name"] == WALLET)
    assert format_address(unlock(key_file, PASSPHRASE).node) == owner["address"]
    with pytest.raises(HomeError, match="passphrase is wrong"):
        unlock(key_file, PASSPHRASE + "!")
