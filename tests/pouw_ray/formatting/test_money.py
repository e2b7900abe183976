import pytest

from chain.crypto.keys import Keys
from pouw_ray import InputError
from pouw_ray.formatting.money import format_address, parse_address, to_atoms


@pytest.mark.parametrize(
    ("coins", "atoms"), [(0.1, 10_000_000), ("0.00000001", 1), (7, 700_000_000), (1e-8, 1)]
)
def test_amounts_are_exact(coins, atoms):
    assert to_atoms(coins) == atoms


@pytest.mark.parametrize("coins", ["-1", "nan", "inf", "1,5", "", "0.000000001", "1e11", "1e9999999"])
def test_what_is_no_amount_is_refused(coins):
    with pytest.raises(InputError, match="not an amount"):
        to_atoms(coins)


def test_any_mistyped_digit_of_an_address_is_caught():
    node = Keys(bytes(32)).node
    address = format_address(node)
    assert parse_address(f" {address.upper()} ") == node
    for place in range(len(address)):
        with pytest.raises(InputError, match="checksum"):
            parse_address(address[:place] + ("0" if address[place] != "0" else "1") + address[place + 1 :])
