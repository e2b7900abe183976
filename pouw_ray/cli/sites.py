"""A site's part of `pouw network status`."""

from typing import Any

from rich.console import RenderableType

from pouw_ray.cli.output import format_value, make_list, make_table
from pouw_ray.pages.wording import cargo, roles, route, site_name, size, sync

# The JSON has them all.
_MAX_ROWS = 20


def render_site(described: dict[str, Any] | None) -> list[RenderableType]:
    """Each part follows an empty line. Problems come last, where the eye rests."""
    if described is None:
        return []
    parts: list[RenderableType] = ["", make_list(_list_figures(described))]
    for headings, rows in _list_tables(described):
        parts += ["", make_table(headings, rows[:_MAX_ROWS])] if rows else []
        parts += [f"and {len(rows) - _MAX_ROWS:,} more; --json lists all"] if rows[_MAX_ROWS:] else []
    problems = [f"Problem: {format_value(line)}" for line in described["problems"]]
    return [*parts, "", *problems] if problems else parts


def _list_figures(site: dict[str, Any]) -> dict[str, str]:
    traffic = {key.removesuffix("_bytes"): size(count) for key, count in site["traffic"].items()}
    figures = {
        "Site": site["id"],
        "Reached": route(site),
        "Chain": sync(site),
        "Traffic": "{sent} sent, {received} received, {relayed} relayed for others".format_map(traffic),
    }
    if site["held_bytes"]:
        figures["On offer"] = f"{size(site['held_bytes'])} for other sites to fetch"
    return figures | (_list_earnings(site["earnings"]) if (site["earnings"] or {}).get("workers") else {})


def _list_earnings(earnings: dict[str, Any]) -> dict[str, str]:
    shown = {key: format_value(value) for key, value in earnings.items()}
    lines = {
        "Workers hold": "{spendable} coins spendable, {immature} immature, {staked} staked",
        "From tasks": "{from_tasks} coins (closed tasks: {tasks})",
        "From blocks": "{from_recent_blocks} coins (the latest {recent_blocks} blocks only)",
        **({"Forfeited": "{forfeited} coins"} if earnings["forfeited"] else {}),
    }
    return {name: line.format_map(shown) for name, line in lines.items()}


def _list_tables(site: dict[str, Any]) -> list[tuple[tuple[str, ...], list[tuple[object, ...]]]]:
    return [
        (
            ("Link to", "Host", "Opened by", "Height", "Round trip, ms", "Sent", "Received"),
            [_list_link(link) for link in site["links"]],
        ),
        (
            ("Other site", "Reached", "Nodes"),
            [(site_name(it["id"]), route(it), roles(it["roles"])) for it in site["sites"]],
        ),
        (
            ("Download", "From", "Received", "Size"),
            [
                (cargo(it["kind"]), site_name(it["site"]), size(it["received_bytes"]), size(it["size"]))
                for it in site["downloads"]
            ],
        ),
        (("Banned site", "Reason"), [(site_name(it["site"]), it["reason"]) for it in site["bans"]]),
    ]


def _list_link(link: dict[str, Any]) -> tuple[object, ...]:
    return (
        site_name(link["site"]),
        link["host"],
        "this site" if link["is_dialled"] else "that site",
        link["height"],
        link["round_trip_ms"],
        size(link["sent_bytes"]),
        size(link["received_bytes"]),
    )
