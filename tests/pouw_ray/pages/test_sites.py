"""What people see of three sites: a founder, one with two miners, and a client's that has none."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from actors.core.links import Address, Contact, Failure
from actors.roles.gateway.role import Gateway
from actors.roles.gateway.status import DownloadStatus
from actors.roles.gateway.stored_status import load_status
from actors.simulator.setting import FAST_PARAMS
from actors.simulator.sites import SitePlan
from chain.ledger.state.tables import CLOSED_TASKS, OPEN_TASKS
from chain.ledger.types.task_record import Term
from chain.storage import Overlay
from pouw_ray import Chain, Dataset, InputError, Task
from pouw_ray.cli.output import show
from pouw_ray.cli.progress import Transit
from pouw_ray.cli.sites import render_site
from pouw_ray.explorer.site import ExplorerPages
from pouw_ray.formatting import sites as formatting
from pouw_ray.formatting.descriptions import NodeNamer
from pouw_ray.formatting.sites import describe_site, describe_transfers
from pouw_ray.pages.wording import node_name, size
from pouw_ray.result.audit import audit_result
from pouw_ray.result.audit_failure import AuditFailed
from pouw_ray.wallet import make_output
from tests.pouw_ray.pages.runs import Run

PLANS = (
    SitePlan("founder", listens=True, round_trip_ms=4),
    SitePlan("miners", ("miner-1", "miner-2"), round_trip_ms=4),
    SitePlan("client", ("client-0",), round_trip_ms=4),
)
HOSTILE = "\x1b[2J[red]<img src=x>"


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("sites"), np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 3)), columns=["a", "b", "c"])
    frame.assign(y=50 * frame["a"]).to_csv(folder / "data.csv", index=False)
    task = Task.from_dict({"tau": 0.5, "batch_size": 8, "stop": {"epochs": 3}})
    run = Run(folder, Dataset.read(folder / "data.csv"), task, 3, params=FAST_PARAMS, sites=PLANS)
    seen = {plan.name: run.at(plan.name) for plan in PLANS}
    early = seen["client"].job.status()
    run.simulation.finish()
    run.simulation.wait(500)
    result = seen["client"].job.result()
    result.save(folder / "result")
    for site in seen.values():
        site.write_home(site.home.path)
    ids = {name: site.read_nodes()["gateway-0"].hex() for name, site in seen.items()}
    return SimpleNamespace(**seen, ids=ids, folder=folder, summary=result.to_dict(), early=early)


def read_status(site):
    return site.ask_each(["gateway-0"], Gateway.read_status)["gateway-0"]


def answering(site, status):
    """The site, with a gateway that gives this status, or none."""
    answers = {"gateway-0": status} if status else {}
    return SimpleNamespace(
        home=site.home, read_nodes=site.read_nodes, query=site.query, ask_each=lambda *_: answers
    )


def show_page(chain, path):
    pages = ExplorerPages(chain)
    return pages.show(path, pages.read_head()).decode()


def test_a_site_knows_its_links_and_the_others_nodes(sites, capsys):
    found = json.loads(json.dumps(describe_site(sites.miners)))
    assert (found["id"], found["is_synced"], found["problems"]) == (sites.ids["miners"], True, [])
    assert [(it["site"], it["is_dialled"]) for it in found["links"]] == [(sites.ids["founder"], True)]
    others = {it["id"]: it for it in found["sites"]}
    assert others[sites.ids["client"]]["roles"] == {"client": 1, "replica": 1}
    assert found["traffic"]["received_bytes"] == found["links"][0]["received_bytes"] > 0
    show(*render_site(found))
    printed = capsys.readouterr().out
    assert f"through {sites.ids['founder'][:8]}" in printed
    assert "in sync at height" in printed


def test_a_network_without_a_gateway_is_no_site(cheated):
    assert describe_site(cheated) is None
    assert {it["site"] for it in cheated.job.result().to_dict()["payouts"]} == {None}
    assert "no gateway" in show_page(Chain.open(cheated.home.path), "/sites")


def test_earnings_are_the_payouts_and_the_coinbases(sites):
    earnings, own = describe_site(sites.miners)["earnings"], sites.ids["miners"]
    paid = [it["earned"] for it in sites.summary["payouts"] if it["site"] == own]
    minted = [it["coins"] for it in sites.summary["subsidies"] if it["site"] == own]
    assert (len(paid), earnings["tasks"]) == (2, 1)
    assert earnings["from_tasks"] == pytest.approx(sum(paid + minted))
    founders = describe_site(sites.founder)["earnings"]
    blocks = Chain.open(sites.founder.home.path).blocks(1, 1_000)
    outputs = [it for block in blocks for it in block["transactions"][0]["outputs"] if it["name"]]
    assert founders["recent_blocks"] == len(blocks)
    assert founders["from_recent_blocks"] == pytest.approx(sum(it["coins"] for it in outputs))
    assert founders["from_recent_blocks"] > 0


def test_sync_is_judged_by_neighbours_with_a_stake(sites):
    status = read_status(sites.miners)
    link, ahead = status.links[0], status.height + 50

    def judge(*links):
        found = describe_site(answering(sites.miners, replace(status, links=links)))
        return found["is_synced"], found["best_height"]

    assert judge(replace(link, height=ahead)) == (False, ahead)
    assert judge(link, replace(link, site=bytes(33), height=ahead)) == (True, status.height)
    assert judge(replace(link, height=0, round_trip_ms=None)) == judge() == (False, status.height)
    lonely = replace(read_status(sites.founder), links=())
    assert describe_site(answering(sites.founder, lonely))["is_synced"]


def test_a_silent_gateway_is_reported(sites, capsys):
    found = describe_site(answering(sites.miners, None))
    assert (found["id"], found["is_up"], found["is_synced"]) == (sites.ids["miners"], False, False)
    assert found["links"] == []
    show(*render_site(found))
    assert "Problem: the gateway does not answer" in capsys.readouterr().out


def test_a_strangers_text_steers_neither_terminal_nor_page(sites, capsys):
    status, node = read_status(sites.miners), bytes([2] * 33)
    status = replace(
        status,
        links=(replace(status.links[0], host=HOSTILE),),
        sites=(replace(status.sites[0], nodes=((node, HOSTILE[:16]),)),),
        bans=((node, HOSTILE),),
        failures=((Contact(node, Address("10.0.0.1", 1), bytes(32)), Failure("refused", HOSTILE)),),
    )
    source = answering(sites.miners, status)
    source.genesis = sites.miners.genesis
    show(*render_site(describe_site(source)))
    printed, page = capsys.readouterr().out, show_page(Chain(source), "/sites")
    assert printed.count("[red]<img src=x>") == page.count("&lt;img src=x&gt;") == 3
    assert "\x1b" not in printed + page
    named = node_name(NodeNamer({}, sites.miners.home, status).describe(node))
    assert named == f"node 020202 at {status.sites[0].site.hex()[:8]}"


def test_each_payout_has_its_site_and_the_report_names_it(sites):
    paid = [it["site"] for it in sites.summary["payouts"] if it["role"] == "miner"]
    assert sorted(paid) == sorted([sites.ids["founder"], sites.ids["miners"], sites.ids["miners"]])
    assert sites.summary["backends"] == {}
    report = (sites.folder / "result" / "report.html").read_text()
    assert f" at {sites.ids['miners'][:8]}" in report
    assert "\N{HORIZONTAL ELLIPSIS}</" not in report


@pytest.mark.parametrize("site", ["client", "miners"])
def test_the_result_passes_an_audit_in_any_sites_home(sites, site):
    assert audit_result(sites.folder / "result", sites.folder / "data.csv", home=sites.folder / site)["ok"]


@pytest.mark.parametrize("change", [{"earned": 9.0}, {"name": "miner-9"}, {"address": "pouw"}])
def test_a_forged_payout_fails_the_audit(sites, tmp_path, change):
    folder = shutil.copytree(sites.folder / "result", tmp_path / "result")
    payouts = [it | change if it["site"] == sites.ids["miners"] else it for it in sites.summary["payouts"]]
    (folder / "result.json").write_text(json.dumps(sites.summary | {"payouts": payouts}))
    with pytest.raises(AuditFailed, match="'payouts'"):
        audit_result(folder, sites.folder / "data.csv", home=sites.miners.home.path)


def test_a_stopped_home_shows_sites_and_names_their_nodes(sites, monkeypatch):
    chain = Chain.open(sites.client.home.path)
    page = show_page(chain, "/sites")
    assert "the gateway is not running" in page
    assert "2 miners, 1 replica" in page
    for path in ("/nodes", f"/tasks/{sites.summary['task_id']}"):
        assert f" at {sites.ids['miners'][:8]}" in show_page(chain, path)
    assert [it["name"] for it in chain.balances()] == ["default"]
    saved_ms = load_status(sites.client.hosts["gateway-0"].disk)[0]
    monkeypatch.setattr(formatting, "time", SimpleNamespace(time=lambda: saved_ms / 1_000 + 1))
    assert 'id="links"' in show_page(chain, "/sites")


def test_coins_are_not_sent_to_a_gateway(sites):
    with pytest.raises(InputError, match="a gateway has no wallet"):
        make_output(NodeNamer.read(sites.client), "gateway-0", 1)


def test_closed_terms_do_not_bury_a_clients_task(sites):
    site, store = sites.client, Overlay(sites.client.disk)
    first = next(it for it in OPEN_TASKS.values(store) if it.is_standing)
    terms = [
        replace(first, id=site.genesis.name_term(bytes([index] * 32)), order=Term(3, 1_000 + index))
        for index in range(31)
    ]
    OPEN_TASKS.put(store, terms[0].id, replace(terms[0], phase="keying", committees=(), ceremonies=()))
    for term in terms[1:]:
        CLOSED_TASKS.put(store, term.id, replace(term, phase="closed"))
    chain = Chain(
        SimpleNamespace(
            home=site.home,
            genesis=site.genesis,
            read_nodes=site.read_nodes,
            query=lambda query, *arguments: query(store, *arguments),
        )
    )
    listed, closed = show_page(chain, "/tasks"), show_page(chain, "/terms")
    assert sites.summary["task_id"] in listed
    assert ">keying<" in listed
    assert terms[-1].id.hex() not in listed
    assert closed.index("block 1,030") < closed.index("block 1,029")
    assert "block 1,001" in show_page(chain, "/terms?page=2")
    assert "still making their key" in show_page(chain, f"/tasks/{terms[0].id.hex()}")
    assert "term from block 1,001" in show_page(chain, f"/tasks/{terms[1].id.hex()}")
    assert ">stand-in<" in show_page(chain, "/nodes")
    assert next(it for it in chain.tasks() if it["phase"] == "closed")["task_id"] == sites.summary["task_id"]


def test_progress_counts_what_is_in_transit_and_frees_the_client_once(sites):
    gateway, transit = read_status(sites.client), Transit()

    def status(sent_bytes, held_bytes=0, downloads=(), handed_over=False):
        traffic = replace(gateway.traffic, sent_bytes=sent_bytes)
        found = replace(gateway, traffic=traffic, held_bytes=held_bytes, downloads=downloads)
        return sites.early | {"transfers": describe_transfers(found), "handed_over": handed_over}

    assert (sites.early["handed_over"], sites.early["transfers"]["held_bytes"]) == (False, 0)
    assert transit.describe(status(5_000_000)) == ""
    assert transit.describe(status(17_000_000, 33_000_000)) == "  sending: 12.0 MB sent, 33.0 MB on offer"
    downloads = (DownloadStatus("ModelDelivery", b"", 9_000, 1_500), DownloadStatus("Blocks", b"", 1, 0))
    assert transit.describe(status(0, 0, downloads)) == "  receiving model: 1.5 kB of 9.0 kB"
    assert transit.announce(status(0)) == []
    assert Transit().announce(status(0, handed_over=True) | {"transfers": None}) == []
    assert [len(transit.announce(status(0, handed_over=True))) for _ in range(2)] == [1, 0]


def test_sizes_round_up_into_the_next_unit():
    assert [size(count) for count in (999, 1_000, 999_949, 999_951)] == [
        "999 B",
        "1.0 kB",
        "999.9 kB",
        "1.0 MB",
    ]
