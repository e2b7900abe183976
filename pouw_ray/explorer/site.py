"""The routes, and what each page reads from the chain."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl

from actors.roles.replica import queries
from chain.task.history.task_state import make_initial_task_state
from pouw_ray.errors.translation import translated
from pouw_ray.explorer.curves import draw_curves
from pouw_ray.explorer.nodes import describe_blacklist, describe_nodes, list_duties
from pouw_ray.formatting.descriptions import describe_task
from pouw_ray.formatting.sites import describe_site
from pouw_ray.ledger import Chain
from pouw_ray.pages.incidents import list_incidents
from pouw_ray.pages.rendering import make_policy, name_by_hash, read_asset, render
from pouw_ray.pages.timeline import draw_timeline
from pouw_ray.pages.wording import HALTS, node_name, word_missing_block

_PACKAGE = "pouw_ray.explorer"
_PAGE_BLOCKS = 20
_PAGE_TASKS = 25
_PAGE_NODES = 200

Values = dict[str, Any]


class NotFoundError(Exception):
    """A request names a page, block or task that does not exist. The message is shown on the 404 page."""


def make_site_policy() -> str:
    """The Content-Security-Policy: the report's own, plus the one script that keeps a page up to date."""
    script = name_by_hash(read_asset(_PACKAGE, "live.js"))
    own = "connect-src 'self'; form-action 'self'; frame-ancestors 'none'"
    return f"{make_policy()}; script-src {script}; {own}"


class ExplorerPages:
    """Turns a request's path into a page of HTML, with what it reads from one chain."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._query, self._genesis = chain, chain._reader.query, chain._reader.genesis

    def read_head(self) -> Values:
        return self._chain.head()

    def name_version(self, target: str, head: Values) -> str:
        """A page changes only with the tip. That of the sites has none, since links change without blocks."""
        return "" if target.partition("?")[0] == "/sites" else f'"{head["tip"]}"'

    @translated()
    def show(self, target: str, head: Values) -> bytes:
        path, _, query = target.partition("?")
        options = dict(parse_qsl(query))
        match path.split("/")[1:]:
            case [""]:
                template, values = "blocks", self._read_blocks(head["height"], options)
            case ["blocks", height]:
                template, values = "block", self._read_block(head["height"], _parse_number(height))
            case ["tasks"]:
                template, values = "tasks", self._read_tasks(options, of_terms=False)
            case ["terms"]:
                template, values = "tasks", self._read_tasks(options, of_terms=True)
            case ["sites"]:
                template, values = "sites", {"site": describe_site(self._chain._reader)}
            case ["tasks", task_id]:
                template, values = "task", self._read_task(task_id)
            case ["nodes"]:
                template, values = "nodes", self._read_nodes(_parse_number(options.get("page", "1")))
            case _:
                raise NotFoundError("There is no such page.")
        return _render(template, head=head, **values)

    def show_problem(self, title: str, detail: str) -> bytes:
        return _render("problem", head=None, title=title, detail=detail)

    def _read_blocks(self, tip: int, options: Mapping[str, str]) -> Values:
        last = min(_parse_number(options["from"]), tip) if "from" in options else tip
        blocks = self._chain.blocks(last - _PAGE_BLOCKS + 1, min(last, _PAGE_BLOCKS))[::-1]
        for block in blocks:
            block["types"] = Counter(it["type"] for it in block["transactions"] if it["type"] != "COINBASE")
        namer = self._chain._make_namer()
        tasks = [describe_task(namer, task) for task in self._query(queries.query_open_tasks)]
        return {
            "blocks": blocks,
            "names": self._name_tasks({block["task_id"] for block in blocks}),
            "running": [task for task in tasks if not task["is_standing"]],
            "last": last,
            "step": _PAGE_BLOCKS,
        }

    def _read_block(self, tip: int, height: int) -> Values:
        blocks = self._chain.blocks(height, 1) if height <= tip else []
        if not blocks and 1 <= height <= tip:
            first_height = self._query(queries.query_first_height)
            raise NotFoundError(f"Block {word_missing_block(height, first_height).removeprefix('block ')}.")
        if not blocks:
            raise NotFoundError(f"The chain has no block {height:,} yet. Its height is {tip:,}.")
        tasks = {it["task_id"] for it in (blocks[0], *blocks[0]["transactions"]) if it["task_id"]}
        return {"block": blocks[0], "names": self._name_tasks(tasks)}

    def _name_tasks(self, task_ids: set[str]) -> dict[str, str]:
        tasks = {key: self._query(queries.query_task, bytes.fromhex(key)) for key in task_ids}
        return {key: it.definition.name if it and it.definition else "" for key, it in tasks.items()}

    def _read_tasks(self, options: Mapping[str, str], of_terms: bool) -> Values:
        page = _parse_number(options.get("page", "1"))
        first = (page - 1) * _PAGE_TASKS
        count, terms, tasks = self._query(queries.query_task_page, first, _PAGE_TASKS, of_terms)
        namer = self._chain._make_namer()
        described = [describe_task(namer, task) for task in tasks]
        return {"tasks": described, "count": count, "terms": terms, "of_terms": of_terms} | _turn_to(
            page, terms if of_terms else count, _PAGE_TASKS
        )

    def _read_task(self, task_id: str) -> Values:
        task = self._query(queries.query_task, _parse_hash(task_id))
        if task is None:
            is_partial = self._query(queries.query_first_height) > 1
            hint = " It may be older than this home's checkpoint, or have been pruned." if is_partial else ""
            raise NotFoundError("The chain has no task with this ID." + hint)
        namer, activity = self._chain._make_namer(), self._query(queries.query_activity, task.id)

        def name(node: bytes) -> str:
            return node_name(namer.describe(node))

        task_states = [(trace.time_ms, trace.task_state) for trace in activity if trace.task_state]
        incidents = (
            list_incidents(task_states, make_initial_task_state(task.terms), name) if task_states else []
        )
        return {
            "task": describe_task(namer, task),
            "record": task,
            "halts": HALTS,
            "activity": activity,
            "name": name,
            "curves": draw_curves(task, activity, name),
            "timeline": None if task.is_standing else draw_timeline(activity, task_states, incidents),
        }

    def _read_nodes(self, page: int) -> Values:
        namer, stakes = self._chain._make_namer(), self._query(queries.query_stakes)
        duties = list_duties(self._query(queries.query_open_tasks), self._query(queries.query_stand_ins))
        nodes, forfeits = describe_nodes(namer, stakes, duties), self._query(queries.query_blacklist)
        shown = slice((page - 1) * _PAGE_NODES, page * _PAGE_NODES)
        return {
            "nodes": nodes,
            "shown": nodes[shown],
            "forfeits": len(forfeits),
            "blacklist": describe_blacklist(namer, forfeits[shown]),
        } | _turn_to(page, max(len(nodes), len(forfeits)), _PAGE_NODES)


def _render(template: str, **values: object) -> bytes:
    return render(_PACKAGE, f"{template}.html", script=read_asset(_PACKAGE, "live.js"), **values)


def _turn_to(page: int, count: int, size: int) -> Values:
    pages = max(-(-count // size), 1)
    if page > pages:
        raise NotFoundError(f"The last page is {pages:,}.")
    return {"page": page, "pages": pages}


def _parse_number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 10 and int(text) > 0):
        raise NotFoundError("Heights and pages are whole numbers, from 1 up.")
    return int(text)


def _parse_hash(text: str) -> bytes:
    with suppress(ValueError):
        if len(parsed := bytes.fromhex(text)) == 32:
            return parsed
    raise NotFoundError("A task's ID has 64 hexadecimal digits.")
