import pytest

from benchmarks.sites.needs import Delivery, count_needed

SITES, LISTENING = ("founder", "relay", "miners", "client"), ("founder", "relay")


def deliver(kind, size, holders, readers):
    return Delivery(kind, size, frozenset(holders.split()), frozenset(readers.split()))


def count(*deliveries):
    return {site: dict(kinds) for site, kinds in count_needed(deliveries, SITES, LISTENING).items() if kinds}


def test_a_site_needs_what_it_reads_and_does_not_hold():
    assert count(
        deliver("weights", 90, "client", "founder miners"),
        deliver("messages", 5, "miners", "founder miners client"),
        deliver("messages", 7, "founder", "founder miners client"),
    ) == {
        "founder": {"weights": 90, "messages": 5},
        "miners": {"weights": 90, "messages": 7},
        "client": {"messages": 12},
    }


def test_one_relay_carries_what_passes_between_sites_behind_nat():
    assert count(deliver("model", 3, "miners", "client")) == {
        "founder": {"relayed": 3},
        "client": {"model": 3},
    }


@pytest.mark.parametrize(
    ("holders", "readers", "receivers"),
    [
        ("miners relay", "client", {"client"}),
        ("miners", "client relay", {"client", "relay"}),
        ("miners", "miners", set()),
    ],
)
def test_nothing_is_relayed_that_has_another_way(holders, readers, receivers):
    assert count(deliver("history", 4, holders, readers)) == {site: {"history": 4} for site in receivers}
