import pytest

from pouw_ray.data.amounts import read_amount


@pytest.mark.parametrize(
    ("cell", "mark", "value", "unit"),
    [
        ("1,234,567.5", ".", 1234567.5, ""),
        ("12,34,567", ".", 1234567, ""),
        ("1'234.5", ".", 1234.5, ""),
        ("1.234,5", ",", 1234.5, ""),
        ("1\u202f234,5", ",", 1234.5, ""),
        ("-1,5E-2", ",", -0.015, ""),
        ("5-", ".", -5, ""),
        ("($1,200.50)", ".", -1200.5, "$"),
        ("$-3", ".", -3, "$"),
        ("3,5 €", ",", 3.5, "€"),
        ("12.5%", ".", 0.125, "%"),
        ("80 km/h", ".", 80, "km/h"),
        ("23 ℃", ".", 23, "°C"),
    ],
)
def test_a_dressed_number_is_read(cell, mark, value, unit):
    assert read_amount(cell, mark) == (value, unit)


@pytest.mark.parametrize(
    "cell",
    ["1,5", "0,125", "1.2.3", "12 34", "1,234 567", "--5", "-5-", "(-5)", "5-10", "<5", "1e999", "$", "10²"],
)
def test_what_only_resembles_a_number_is_not_one(cell):
    assert read_amount(cell, ".") is None
