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

# What a large message between sites holds, by its kind.
CARGO = {
    "Fragments": "data",
    "Shard": "data",
    "WeightData": "weights",
    "ModelDelivery": "model",
    "SlotData": "history",
    "ItResBatch": "updates",
    "Blocks": "blocks",
    "Items": "blocks",
    "BlockEvidence": "evidence",
    "AuditEvidence": "evidence",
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


def size(count: int) -> str:
    """Bytes, in powers of 1,000."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= 0.99995 * scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count} B"


def cargo(kind: str) -> str:
    return CARGO.get(kind, "messages")


def site_name(site: str) -> str:
    return site[:8]


def roles(counts: Mapping[str, int]) -> str:
    """Every site has one gateway, so that is no news."""
    return ", ".join(
        f"{count} {role}{'s' * (count > 1)}" for role, count in counts.items() if role != "gateway"
    )


def route(site: Mapping[str, Any]) -> str:
    """How others reach a site."""
    if site["addresses"]:
        return "at " + ", ".join(site["addresses"])
    return "through " + ", ".join(map(site_name, site["relays"])) if site["relays"] else "only when it dials"


def sync(site: Mapping[str, Any]) -> str:
    height = f"at height {site['height']:,}"
    if site["is_synced"]:
        return f"in sync {height}"
    if site["best_height"] > site["height"]:
        return f"catching up, {height} of {site['best_height']:,}"
    return f"{'cut off from other sites' if site['is_up'] else 'last seen'} {height}"


def node_name(node: Mapping[str, Any]) -> str:
    """A node as `NodeNamer.describe` gives it: by its name, or its role and site, or its address's start."""
    if not node["name"] and node.get("site"):
        key = node["address"].removeprefix("pouw")[:6]
        return f"{node.get('role') or 'node'} {key} at {site_name(node['site'])}"
    return str(node["name"] or f"{node['address'][:14]}\N{HORIZONTAL ELLIPSIS}")


def order_naturally(name: str) -> str:
    """A sort key that puts miner-2 before miner-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def word_missing_block(height: int, first_height: int) -> str:
    return (
        f"block {height:,} is not kept here, since this home was pruned or synced from a checkpoint. "
        f"It has every block from {first_height:,} on"
    )
