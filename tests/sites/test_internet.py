import pytest

from benchmarks.sites.internet import is_loopback


@pytest.mark.parametrize("name", ["127.0.0.1:80", "127.0.0.53%lo:53", "[::1]:80", "[::ffff:127.0.0.1]:80"])
def test_loopback_is_known_in_each_form_that_ss_prints(name):
    assert is_loopback(name)


@pytest.mark.parametrize("name", ["*:80", "0.0.0.0:80", "[::]:80", "10.0.0.2:80", "[::ffff:192.0.2.10]:80"])
def test_wildcards_and_other_addresses_count_as_open(name):
    assert not is_loopback(name)
