"""`pouw chain prune`: by orders to a running network's replicas, or in the stores of a stopped home."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.roles.catalogue import find_role
from actors.roles.replica.chain_store import ChainStore
from actors.roles.replica.pruning import PruneOrder, PruneReport, prune_store
from actors.roles.replica.role import Replica
from actors.runtime.compaction import compact
from actors.runtime.home import lock_folder
from actors.runtime.store import LmdbStore
from chain.ledger.types.genesis import Genesis
from chain.ledger.versions import RULEBOOK
from chain.storage import Overlay
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import NodeNamer
from pouw_ray.ledger import LedgerReader, open_home

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

_DAY_MS = 86_400_000


def _make_order(reader: LedgerReader, keep_days: float) -> PruneOrder:
    names = NodeNamer(reader.read_nodes(), reader.home).names
    wallets = tuple(node for node, name in names.items() if find_role(name) == "client")
    return PruneOrder(int(max(time.time() * 1_000 - keep_days * _DAY_MS, 0)), tuple(names), wallets)


def _run_batches(prune: Callable[[], PruneReport]) -> dict[str, int]:
    reports = [prune()]
    while not reports[-1].is_done:
        reports.append(prune())
    dropped = {name: sum(getattr(it, name) for it in reports) for name in ("blocks", "tasks", "snapshots")}
    return dropped | {"first_height": reports[-1].first_height}


@translated()
def prune_running(deployment: "Deployment", keep_days: float) -> dict[str, Any]:
    order = _make_order(deployment, keep_days)
    names = [name for name in deployment.read_nodes() if find_role(name) == "replica"]
    replicas = {name: _run_batches(partial(deployment.call, name, Replica.prune, order)) for name in names}
    return {"replicas": replicas, "freed_bytes": 0}


@translated()
def prune_stopped(home: Path, keep_days: float) -> dict[str, Any]:
    reader = open_home(home)
    reader.find_best_replica()
    order, names = _make_order(reader, keep_days), reader.list_local_replicas()
    paths = {name: reader.home.find_store(name) for name in names}
    with ExitStack() as locks:
        for name in names:
            locks.enter_context(lock_folder(reader.home.find_folder(name)))
        before = _measure(paths.values())
        replicas = {name: _prune_folder(path, reader.genesis, order) for name, path in paths.items()}
        return {"replicas": replicas, "freed_bytes": max(before - _measure(paths.values()), 0)}


def _measure(stores: Iterable[Path]) -> int:
    return sum((path / "data.mdb").stat().st_size for path in stores)


def _prune_folder(path: Path, genesis: Genesis, order: PruneOrder) -> dict[str, int]:
    with closing(LmdbStore(path)) as disk:

        def prune() -> PruneReport:
            store = Overlay(disk)
            report = prune_store(ChainStore(RULEBOOK, genesis, store), store, order)
            disk.commit(store.writes)
            return report

        dropped = _run_batches(prune)
    compact(path)
    return dropped
