import io
import json
from dataclasses import replace

import pytest
from rich.console import Console

from pouw_ray.errors import InputError
from pouw_ray.tools.roi import Economy, compute_roi, render

# No two inputs are equal and none is 1, so that none can stand in for another.
ODD = Economy(0.8, 13, 900, 0.31, 4200, 7300, 0.21, 4, 1.3, 3.1, 0.45)


@pytest.mark.parametrize("economy", [Economy(), ODD])
def test_the_paper_s_formulas_hold(economy):
    g, f, q, u = economy.gpus, economy.fee_usd_per_hour, economy.participants, economy.miners
    w, c = economy.block_reward_coins * economy.coin_usd, economy.hardware_usd
    e = economy.power_kw * economy.electricity_usd_per_kwh
    report = compute_roi(economy)
    miner, total = report["miner"], c + 26280 * e
    assert miner["roi_percent"] == pytest.approx(100 * (g * (f / q + 6 * w / u) / (c / 26280 + e) - 1))
    assert miner["profit_usd_per_hour"] == pytest.approx(g * (f / q + 6 * w / u) - (c / 26280 + e))
    saving = 100 * (1 - f / (economy.cloud_usd_per_hour * economy.efficiency))
    assert report["client"]["saving_percent"] == pytest.approx(saving)
    assert {symbol: each["derivative"] for symbol, each in report["sensitivities"].items()} == pytest.approx(
        {
            "F_h": 2628000 * g / (q * total),
            "Q": -2628000 * g * f / (q**2 * total),
            "W": 15768000 * g / (u * total),
            "U": -15768000 * g * w / (u**2 * total),
            "C_H": -2628000 * g * (f * u + 6 * q * w) / (q * u * total**2),
            "E": -69063840000 * g * (f * u + 6 * q * w) / (q * u * total**2),
        }
    )


@pytest.mark.parametrize(
    ("symbol", "name"),
    [
        ("F_h", "fee_usd_per_hour"),
        ("Q", "participants"),
        ("W", "coin_usd"),
        ("U", "miners"),
        ("C_H", "hardware_usd"),
        ("E", "electricity_usd_per_kwh"),
    ],
)
def test_sensitivities_are_the_numeric_derivatives(symbol, name):
    low, high = (compute_roi(replace(ODD, **{name: getattr(ODD, name) * by})) for by in (0.9999, 1.0001))
    rise = high["miner"]["roi_percent"] - low["miner"]["roi_percent"]
    run = high["sensitivities"][symbol]["value"] - low["sensitivities"][symbol]["value"]
    sensitivity = compute_roi(ODD)["sensitivities"][symbol]
    assert sensitivity["derivative"] == pytest.approx(rise / run)
    assert sensitivity["points_per_percent"] == pytest.approx(rise / 0.02)


def test_the_defaults_are_the_paper_s_inputs():
    report = compute_roi(Economy())
    values = [report["sensitivities"][symbol]["value"] for symbol in ("F_h", "Q", "W", "U", "C_H")]
    assert values == pytest.approx([0.5, 20, 1155, 10_000, 1945])
    assert (Economy().electricity_usd_per_kwh, Economy().cloud_usd_per_hour) == (0.12, 2.36)


@pytest.mark.parametrize(
    ("name", "value"),
    [("miners", 0), ("efficiency", 30), ("coin_usd", -1), ("gpus", float("nan")), ("power_kw", "1")],
)
def test_an_impossible_input_is_named(name, value):
    with pytest.raises(InputError, match=f"^{name} is"):
        Economy(**{name: value})


def test_a_report_renders_from_its_json():
    out = io.StringIO()
    Console(file=out, width=80).print(render(json.loads(json.dumps(compute_roi(Economy())))))
    assert all(figure in out.getvalue() for figure in ("435.8%", "29.4%", "+0.5840", "-3,998"))
