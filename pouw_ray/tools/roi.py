"""`pouw roi`: the paper's economic model. It is about the paper's market, not about a running network."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from numbers import Real
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pouw_ray.errors import InputError

_AMORTISATION_HOURS = 3 * 365 * 24
_BLOCKS_PER_HOUR = 6
# Within these, no figure of the report can overflow.
_SMALLEST, _LARGEST = 1e-12, 1e15
_SYMBOLS = {
    "F_h": "client's fee, $/h",
    "Q": "paid participants per task",
    "W": "block revenue, $",
    "U": "miners in the network",
    "C_H": "hardware, $",
    "E": "electricity, $/h",
}


def _input(default: float, text: str, least: float = 0, most: float = _LARGEST) -> float:
    return field(default=default, metadata={"help": text, "range": (least, most)})


@dataclass(frozen=True)
class Economy:
    """The prices and sizes that go into the paper's "Economical analysis".

    The defaults are the paper's, except for three that it does not give. `gpus` is 1, the least that can
    mine. `power_kw` is 0.5, a guess at such a machine under load. `efficiency` is 0.3, worked back from its
    result that clients save about 30%.
    """

    fee_usd_per_hour: float = _input(0.5, "The client's hourly fee for a task, in dollars.")
    participants: float = _input(20, "The paid participants of an average task.", least=1)
    block_reward_coins: float = _input(1500, "The coins that a block pays its miner.")
    coin_usd: float = _input(0.77, "The price of a coin, in dollars.")
    miners: float = _input(10_000, "The miners in the network.", least=1)
    hardware_usd: float = _input(1945, "The price of the machine, written off over three years.", least=0.01)
    electricity_usd_per_kwh: float = _input(0.12, "The price of a kilowatt-hour, in dollars.")
    gpus: float = _input(1, "The machine's GPUs, each of which mines one task. Not from the paper.", least=1)
    power_kw: float = _input(0.5, "What the whole machine draws, in kilowatts. Not from the paper.")
    cloud_usd_per_hour: float = _input(
        2.36, "The hourly price of the cheapest cloud machine.", least=_SMALLEST
    )
    efficiency: float = _input(
        0.3, "The network's speed as a share of one machine's. Not from the paper.", least=_SMALLEST, most=1
    )

    def __post_init__(self) -> None:
        for each in fields(self):
            value, (least, most) = getattr(self, each.name), each.metadata["range"]
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{each.name} is {value!r}; give a number from {least:g} to {most:g}")


def compute_roi(economy: Economy) -> dict[str, Any]:
    """A miner's return and a client's saving, as plain values for JSON. Money is in dollars an hour."""
    block_usd = economy.block_reward_coins * economy.coin_usd
    fees = economy.gpus * economy.fee_usd_per_hour / economy.participants
    blocks = economy.gpus * _BLOCKS_PER_HOUR * block_usd / economy.miners
    hardware = economy.hardware_usd / _AMORTISATION_HOURS
    electricity = economy.power_kw * economy.electricity_usd_per_kwh
    revenue, cost = fees + blocks, hardware + electricity
    break_even_fee = economy.cloud_usd_per_hour * economy.efficiency
    return {
        "inputs": {name: float(value) for name, value in asdict(economy).items()},
        "miner": {
            "fees_usd_per_hour": fees,
            "blocks_usd_per_hour": blocks,
            "hardware_usd_per_hour": hardware,
            "electricity_usd_per_hour": electricity,
            "profit_usd_per_hour": revenue - cost,
            "roi_percent": 100 * (revenue / cost - 1),
        },
        "client": {
            "break_even_fee_usd_per_hour": break_even_fee,
            "saving_percent": 100 * (1 - economy.fee_usd_per_hour / break_even_fee),
        },
        "sensitivities": _compute_sensitivities(economy, fees, blocks, cost),
    }


def render(report: Mapping[str, Any]) -> RenderableType:
    miner, client = report["miner"], report["client"]
    hourly = _make_table("A miner's hour", "Dollars")
    for name, sign in (("fees", 1), ("blocks", 1), ("hardware", -1), ("electricity", -1), ("profit", 1)):
        amount = sign * miner[f"{name}_usd_per_hour"]
        hourly.add_row(name, f"{amount:+,.4f}", style="bold" if name == "profit" else None)
    slopes = _make_table("Input", "Value", "ROI points per unit", "per +1%")
    for symbol, each in report["sensitivities"].items():
        figures = f"{each['value']:,.6g}", f"{each['derivative']:+,.5g}", f"{each['points_per_percent']:+.2f}"
        slopes.add_row(f"{_SYMBOLS[symbol]} ({symbol})", *figures)
    return Group(
        Text(f"Miner's return on investment: {miner['roi_percent']:,.1f}%", style="bold"),
        Text(f"Client's saving against the cloud: {client['saving_percent']:,.1f}%", style="bold"),
        Text(f"The cloud is cheaper above a fee of ${client['break_even_fee_usd_per_hour']:,.3f} an hour."),
        hourly,
        slopes,
        Text("The paper does not give the GPUs, power or efficiency; their defaults are assumptions."),
    )


def _compute_sensitivities(
    economy: Economy, fees: float, blocks: float, cost: float
) -> dict[str, dict[str, float]]:
    """The partial derivatives of the ROI, by the chain rule through the hourly revenue and cost."""
    by_revenue, by_cost = 100 / cost, -100 * (fees + blocks) / cost**2
    slopes = {
        "F_h": (economy.fee_usd_per_hour, by_revenue * economy.gpus / economy.participants),
        "Q": (economy.participants, -by_revenue * fees / economy.participants),
        "W": (
            economy.block_reward_coins * economy.coin_usd,
            by_revenue * economy.gpus * _BLOCKS_PER_HOUR / economy.miners,
        ),
        "U": (economy.miners, -by_revenue * blocks / economy.miners),
        "C_H": (economy.hardware_usd, by_cost / _AMORTISATION_HOURS),
        "E": (economy.power_kw * economy.electricity_usd_per_kwh, by_cost),
    }
    return {
        symbol: {"value": float(value), "derivative": slope, "points_per_percent": slope * value / 100}
        for symbol, (value, slope) in slopes.items()
    }


def _make_table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for heading in others:
        table.add_column(heading, justify="right")
    return table
