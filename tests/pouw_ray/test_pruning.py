"""`pouw chain prune` on a stopped home, and what the other commands then say."""

import json
from contextlib import closing

import pytest
from typer.testing import CliRunner

from actors.runtime.home import Charter, Home, NodeEntry, lock_folder
from actors.runtime.store import LmdbStore
from pouw_ray.cli.chain import app
from pouw_ray.errors import InputError, PouwError
from pouw_ray.explorer.site import ExplorerPages, NotFoundError
from pouw_ray.ledger import Chain
from tests.actors.roles.replica.bench import Bench
from tests.actors.roles.replica.site import make_history
from tests.chain.ledger.cast import CLIENT, REPLICAS, START_MS


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr("pouw_ray.pruning.time.time", lambda: START_MS / 1_000 + 86_400)
    chain, home = make_history()[0], Home(tmp_path)
    nodes = (NodeEntry("replica-0", REPLICAS[0].node, ""), NodeEntry("client-0", CLIENT.node, ""))
    home.write_charter(Charter(chain.genesis, nodes))
    home.find_store("replica-0").mkdir(parents=True)
    with closing(LmdbStore(home.find_store("replica-0"))) as store:
        Bench(chain.genesis, store).sync(chain)
    return home


def run(home, *words):
    return CliRunner().invoke(app, [*words, "--home", str(home.path)], catch_exceptions=False).stdout


def test_by_default_a_week_of_blocks_stays(home):
    assert "Nothing to drop" in run(home, "prune")
    assert json.loads(run(home, "verify", "--json"))["from_height"] == 0
    assert "checkpoint" not in run(home, "verify")


def test_a_pruned_home_shrinks_keeps_its_own_task_and_says_what_it_lacks(home):
    chain = Chain.open(home.path)
    own = [task for task in chain.tasks() if not task["is_standing"]]
    found = json.loads(run(home, "prune", "--keep-days", "0", "--json"))
    assert found["replicas"] == {"replica-0": {"blocks": 14, "tasks": 0, "snapshots": 0, "first_height": 17}}
    assert found["freed_bytes"] > 0
    assert [task for task in chain.tasks() if not task["is_standing"]] == own != []
    assert json.loads(run(home, "verify", "--json"))["from_height"] == 16
    assert "valid from block 16 on" in run(home, "verify")
    with pytest.raises(InputError, match=r"block 9 is not kept here.*every block from 17 on"):
        run(home, "show", "9")
    pages, head = ExplorerPages(chain), chain.head()
    with pytest.raises(NotFoundError, match="Block 9 is not kept here"):
        pages.show("/blocks/9", head)
    assert b"Before block 17 it has only its own" in pages.show("/?from=2", head)
    for path in ("/", "/blocks/3", f"/tasks/{own[0]['task_id']}"):
        assert b"<html" in pages.show(path, head)


def test_a_store_in_use_is_left_alone(home):
    with lock_folder(home.find_folder("replica-0")), pytest.raises(PouwError, match="in use"):
        run(home, "prune", "--keep-days", "0")
    assert Chain.open(home.path).head()["first_height"] == 1
