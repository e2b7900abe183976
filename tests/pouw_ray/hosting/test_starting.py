"""What a start or a join would run, and what is refused before Ray starts."""

import pytest
from msgspec.structs import replace

import pouw_ray as pouw
from actors.core.links import Address
from actors.roles.catalogue import NodeCounts
from actors.runtime.home import Charter, Home, NodeEntry, SiteSettings
from actors.simulator.world import World
from chain.params import COIN, LOCAL, WAN
from chain.task.spec.pricing import WORK_UNIT, TicketLimits
from pouw_ray.cli.inputs import find_client_site
from pouw_ray.hosting.daemon import DaemonInfo, write_link
from pouw_ray.hosting.invites import format_invite
from pouw_ray.hosting.site_options import SiteOptions
from pouw_ray.hosting.starting import plan_join, plan_start
from tests.pouw_ray.hosting.test_invites import INVITE, KEYS, LINE

OPEN = SiteOptions("0.0.0.0:7077", "pouw.example.org:7077")


@pytest.fixture(scope="module")
def world():
    return World(0, NodeCounts(miner=2))


@pytest.fixture
def founder(world, tmp_path):
    home = Home(tmp_path)
    nodes = tuple(NodeEntry(name, host.keys.node, "127.0.0.1") for name, host in world.hosts.items())
    home.write_charter(Charter(world.genesis, nodes))
    return home


def make_joined(world, path, *names):
    home = Home(path)
    home.write_charter(
        Charter(world.genesis, tuple(NodeEntry(name, KEYS.node, "127.0.0.1") for name in names))
    )
    home.write_site(SiteSettings())
    return home


def plan(home, options=SiteOptions(), **counts):  # noqa: B008
    return plan_start(home, counts, options, None, None, None, False)


def test_a_new_home_that_listens_gets_a_gateway_and_the_wan_preset(tmp_path):
    site, alone = plan(Home(tmp_path), OPEN), plan(Home(tmp_path))
    assert (site.params, site.names) == (WAN, [*alone.names, "gateway-0"])
    assert site.site.gateway.advertised == (Address("pouw.example.org", 7077),)
    assert (alone.site, alone.names) == (None, NodeCounts().list_names())


def test_a_home_becomes_a_site_with_the_nodes_and_constants_that_it_has(world, founder):
    first = plan(founder, OPEN)
    assert (first.params, set(first.names)) == (LOCAL, {*world.hosts, "gateway-0"})
    founder.write_site(first.site)
    assert plan(founder) == plan(founder, SiteOptions("0.0.0.0:7077")) == first
    assert plan(founder, SiteOptions("[::1]:80")).site.gateway.advertised == (Address("::1", 80),)


def test_a_joined_home_starts_its_own_nodes_and_any_that_are_asked_for(world, tmp_path):
    own = {"replica-0", "miner-0", "client-0", "gateway-0"}
    home = make_joined(world, tmp_path, *own)
    assert set(plan(home).names) == set(plan(home, miner=0).names) == own
    assert set(plan(home, miner=2, verifier=1).names) == own | {"miner-1", "verifier-0"}


@pytest.mark.parametrize(("had", "asked", "miners"), [((), None, 1), ((), 0, 0), (("client-0",), None, 0)])
def test_only_a_first_join_has_a_miner_by_default(world, tmp_path, had, asked, miners):
    invite = replace(INVITE, network=world.genesis.hash)
    found = plan_join(make_joined(world, tmp_path, *had), invite, {"miner": asked}, SiteOptions(), print)
    assert set(found.names) == {"replica-0", "client-0", "gateway-0", *["miner-0"][:miners]}
    assert (found.site.gateway.contacts, found.site.checkpoint) == (invite.contacts, invite.checkpoint)


def test_limits_are_in_hours_and_coins_and_outlast_a_start_that_names_others():
    site = SiteOptions(max_hours=0.5, min_price="80", cores=2).apply(SiteSettings())
    site = SiteOptions(max_weights=1_000, min_fee=0.5).apply(site)
    assert (site.limits, site.cores) == (TicketLimits(20 * WORK_UNIT, 1_000, 2 * COIN, COIN // 2), 2)


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"listen": "0.0.0.0:7077"}, "add --advertise"),
        ({"listen": "[::]:7077"}, "add --advertise"),
        ({"listen": "127.0.0.1:7077", "advertise": "0.0.0.0:7077"}, "nobody can dial"),
        ({"advertise": "pouw.example.org:7077"}, "--listen"),
        *(
            ({"listen": it}, "HOST:PORT")
            for it in ("7077", ":7077", "host", "host:0", "::1:80", "http://a:80")
        ),
        ({"listen": "127.0.0.1:7077", "cores": 0}, "--cores"),
        ({"listen": "127.0.0.1:7077", "max_hours": float("nan")}, "--max-hours"),
        ({"listen": "127.0.0.1:7077", "min_price": -1}, "amount"),
        ({"miners": -1}, "miners"),
        ({"replicas": 0}, "replicas"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written_or_dialled(tmp_path, options, hint):
    with pytest.raises(pouw.InputError, match=hint):
        pouw.Network.start(home=tmp_path / "home", **options)
    with pytest.raises(pouw.InputError, match=hint):
        pouw.Network.join(LINE, home=tmp_path / "home", **options)
    assert list(tmp_path.iterdir()) == []


def test_a_network_without_other_sites_takes_no_limits(tmp_path):
    with pytest.raises(pouw.InputError, match="--max-hours is for a site"):
        pouw.Network.start(home=tmp_path, max_hours=1)


def test_a_home_of_another_network_is_left_alone(founder):
    with pytest.raises(pouw.InputError, match="another network"):
        pouw.Network.join(LINE, home=founder.path)
    assert founder.read_site() is None


def test_a_site_cannot_join_itself(world, founder):
    contact = replace(INVITE.contacts[0], site=founder.create_key("gateway-0").node)
    line = format_invite(replace(INVITE, network=world.genesis.hash, contacts=(contact,)))
    with pytest.raises(pouw.InputError, match="another --home"):
        pouw.Network.join(line, home=founder.path)


@pytest.mark.parametrize(
    "names, is_up, is_used",
    [(["client-0"], True, True), (["client-0"], False, False), (["client-0", "miner-0"], True, False)],
)
def test_train_takes_the_default_home_unasked_only_if_it_runs_as_a_clients_site(
    world, tmp_path, monkeypatch, names, is_up, is_used
):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert find_client_site() is None
    (tmp_path / ".pouw-ray").mkdir()
    home = make_joined(world, tmp_path / ".pouw-ray", "replica-0", "gateway-0", *names)
    if is_up:
        write_link(home, DaemonInfo("127.0.0.1:1"))
    assert find_client_site() == (home.path if is_used else None)
