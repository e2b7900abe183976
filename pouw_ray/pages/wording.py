"""Figures and names as people read them. The templates have each of these as a filter."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

# Why training ended before its stop rule said so.
HALTS = {
    "stopped": "the client stopped it",
    "fee_used_up": "its fee was used up",
    "unchecked": "too little of its work could be checked",
}


def number(value: float) -> str:
    """Counts in full, and measures to four significant digits."""
    return f"{value:,.0f}" if isinstance(value, int) or 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def score(value: float, metric: str) -> str:
    """A metric's value. Trailing zeros stay, so that a column of them lines up."""
    if metric in ("accuracy", "balanced_accuracy"):
        return f"{value:.2%}"
    return (
        f"{value:.4f}" if 0.001 <= abs(value) < 1 else number(value) if abs(value) >= 999 else f"{value:#.4g}"
    )


def share(value: float) -> str:
    """Only the whole reads as 100%."""
    return "100%" if value == 1 else f"{min(value, 0.999):.1%}"


def metric_name(metric: str) -> str:
    return metric.upper() if metric in ("f1", "mae", "rmse", "auc") else words(metric)


def coins(value: float) -> str:
    """A fee of one coin is shared among a dozen nodes, so small amounts get more digits."""
    return f"{value:,.2f}" if not 0 < value < 0.1 else "< 0.0001" if value < 0.00005 else f"{value:.4f}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7_200 else f"{seconds / 3_600:,.1f} h"


def moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")


def words(code: str) -> str:
    return code.replace("_", " ")


def node_name(node: Mapping[str, Any]) -> str:
    """The name of a node as `NodeNamer.describe` gives it, or else the start of its address."""
    return str(node["name"] or f"{node['address'][:14]}\N{HORIZONTAL ELLIPSIS}")


def order_naturally(name: str) -> str:
    """A sort key that puts miner-2 before miner-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)
