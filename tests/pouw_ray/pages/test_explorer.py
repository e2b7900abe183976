import shutil
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from pouw_ray import Chain
from tests.pouw_ray.pages.hostile import TASK_NAME
from tests.pouw_ray.processes import POUW, pouw


def fetch(url, path="/", method="GET", **headers):
    with closing(HTTPConnection(urlsplit(url).netloc)) as connection:
        connection.request(method, path, headers={key.replace("_", "-"): it for key, it in headers.items()})
        response = connection.getresponse()
        return response.status, response.headers, response.read().decode()


def list_paths(run):
    tasks = (run.simulation.task.id.hex(), run.genesis.standing.task.hex())
    return ["/", "/blocks/2", "/tasks", "/nodes", "/sites", *(f"/tasks/{task}" for task in tasks)]


def test_each_page_loads_only_itself_and_fits_a_phone(browser, serve, cheated):
    url = serve(cheated.home.path)
    for path in list_paths(cheated):
        browser.open(url + path[1:], width=360)
        browser.evaluate("refresh()")
        assert browser.read("#status") == ["Live"]
        assert browser.requests == {url + path[1:]}
        assert browser.complaints == []
        assert not browser.overflows, path
        assert browser.read("img") == []


def test_a_visitor_finds_a_task_its_curves_and_the_proof_of_its_block(browser, serve, cheated):
    browser.open(serve(cheated.home.path))
    browser.click("nav a[href='/tasks']")
    assert browser.read("tbody bdi") == ["standing", TASK_NAME]
    browser.click("tbody tr:last-child a")
    assert browser.read("h1 bdi") == [TASK_NAME]
    assert browser.read("#curves polyline")[3:] == ["miner-3 (convicted)", "median of the miners"]
    height = int(browser.read("a[href^='/blocks/']")[0])
    browser.click("a[href^='/blocks/']")
    (block,) = Chain.open(cheated.home.path).blocks(height, 1)
    assert block["task_id"] == cheated.simulation.task.id.hex()
    assert browser.read("#proof code") == [
        block["proof"][key] for key in ("zero_nonce_block", "message", "nonce", "beacon")
    ]
    assert browser.read("tbody td:first-child") == [it["type"] for it in block["transactions"]]


def test_stakes_and_the_blacklist_are_the_chains(browser, serve, cheated):
    browser.open(serve(cheated.home.path) + "nodes")
    assert browser.read("#blacklist td")[:3] == ["miner-3", "miner", "false iteration"]
    staked = sum(it["staked"] for it in Chain.open(cheated.home.path).balances())
    assert browser.read(".figures dd")[1] == f"{staked:,.2f}coins"


def test_an_accusation_names_the_accused(serve, cheated):
    blocks = Chain.open(cheated.home.path).blocks(1, 1_000)
    found = [(block, it) for block in blocks for it in block["transactions"] if it["accused"]]
    assert {(it["type"], it["accused"]["name"]) for _, it in found} == {("ACCUSE", "miner-3")}
    height = found[0][0]["height"]
    assert "against" in fetch(serve(cheated.home.path), f"/blocks/{height}")[2]
    assert "ACCUSE against miner-3" in pouw("chain", "show", height, "--home", cheated.home.path).stdout


def test_threads_can_read_one_home_side_by_side(cheated):
    with ThreadPoolExecutor(4) as pool:
        heads = list(pool.map(lambda _: Chain.open(cheated.home.path).head(), range(100)))
    assert heads == [Chain.open(cheated.home.path).head()] * 100


def test_an_open_page_follows_the_chain_and_says_when_it_cannot(browser, serve, folded, tmp_path):
    home = shutil.copytree(folded.folder / "midway", tmp_path / "home")
    browser.open(f"{serve(home)}tasks/{folded.simulation.task.id.hex()}")
    assert browser.read("h1 .tag") == ["training"]
    watcher = "new MutationObserver(done).observe(document.body, {childList: true})"
    browser.evaluate(f"swapped = new Promise((done) => {watcher}); 0")
    (home / "nodes").rename(tmp_path / "away")
    browser.evaluate("refresh()")
    assert browser.read("#status") == ["Not connected"]
    shutil.copytree(folded.home.path / "nodes", tmp_path / "later").rename(home / "nodes")
    browser.evaluate("swapped.then(() => 0)")
    assert browser.read("h1 .tag, #status") == ["Live", "evaluated"]


def test_paging_reaches_each_block_once(browser, serve, cheated, monkeypatch):
    monkeypatch.setattr("pouw_ray.explorer.site._PAGE_BLOCKS", 7)
    browser.open(serve(cheated.home.path))
    heights = browser.read("a[href^='/blocks/']")
    while browser.read("a[rel=next]"):
        browser.click("a[rel=next]")
        heights += browser.read("a[href^='/blocks/']")
    assert heights == [str(it) for it in range(Chain.open(cheated.home.path).head()["height"], 0, -1)]


@pytest.mark.parametrize(("stage", "pages"), [("unborn", 5), ("posted", 7), ("midway", 7)])
def test_pages_show_at_each_stage_of_a_task(serve, folded, stage, pages):
    url = serve(folded.folder / stage)
    statuses = [fetch(url, path)[0] for path in list_paths(folded)]
    assert sorted(statuses) == [200] * pages + [404] * (7 - pages)


def test_what_is_not_there_is_not_found(serve, cheated):
    url = serve(cheated.home.path)
    paths = [
        "/charter",
        "/../charter",
        "/blocks/0",
        "/blocks/9999999999",
        "/blocks/" + "9" * 5_000,
        "/blocks/",
    ]
    paths += [
        "/?from=-1",
        "/?from=%C2%B2",
        "/tasks?page=2",
        "/nodes?page=x",
        "/tasks/",
        "/tasks/" + "00" * 32,
    ]
    assert {path: fetch(url, path)[0] for path in paths} == dict.fromkeys(paths, 404)


def test_only_get_is_answered(serve, cheated):
    url = serve(cheated.home.path)
    assert {fetch(url, method=method)[0] for method in ("POST", "PUT", "DELETE", "OPTIONS")} == {501}


def test_only_this_machines_names_are_answered(serve, cheated):
    url = serve(cheated.home.path)
    for host in (
        "other.test",
        "localhost.other.test",
        "127.0.0.1.other.test:80",
        "other.test:80@localhost",
        "",
    ):
        status, _, text = fetch(url, Host=host)
        assert status == 403
        assert cheated.genesis.hash.hex() not in text
    assert {fetch(url, Host=host)[0] for host in ("localhost", "LOCALHOST:9000", "[::1]:9000")} == {200}


def test_the_policy_blocks_a_script_that_got_into_a_page(browser, serve, cheated):
    browser.open(serve(cheated.home.path))
    browser.evaluate(
        "document.body.append(Object.assign(document.createElement('script'), {text: 'window.ran = true'}))"
    )
    assert browser.evaluate("window.ran") is None
    assert "Content Security Policy" in browser.complaints[0]


def test_an_unchanged_chain_is_not_sent_again(serve, cheated):
    url = serve(cheated.home.path)
    assert fetch(url, If_None_Match=fetch(url)[1]["ETag"])[::2] == (304, "")
    assert fetch(url, If_None_Match='"older"')[0] == 200


def test_many_readers_share_one_store(serve, cheated):
    url = serve(cheated.home.path)
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(lambda path: fetch(url, path)[0], list_paths(cheated) * 4)) == {200}


def test_the_command_prints_its_url_and_ends_cleanly(cheated):
    command = [*POUW, "explorer", "--home", cheated.home.path, "--port", "0"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell makes its background jobs ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as process:
        try:
            url = process.stdout.readline().strip()
            assert urlsplit(url).hostname == "127.0.0.1"
            assert fetch(url)[0] == 200
        finally:
            process.send_signal(signal.SIGINT)
        assert len(process.communicate()[1].splitlines()) == 1
    assert process.returncode == 0


def test_a_busy_port_gets_one_line(cheated):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        done = pouw("explorer", "--home", cheated.home.path, "--port", port, expect=2)
    assert (
        done.stderr == f"error: cannot use port {port}: Address already in use; choose another with --port\n"
    )
