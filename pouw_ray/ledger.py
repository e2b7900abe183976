"""Reading the chain: that of a running network, or that of a home whose network is stopped."""

import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import msgspec

from actors.roles.catalogue import find_role
from actors.roles.replica import queries
from actors.roles.replica.chain_store import read_genesis
from actors.roles.replica.verify import verify_chain
from actors.runtime.home import Charter, Home
from actors.runtime.store import LmdbStore, StoreError
from chain.errors import Invalid, Reason, require
from chain.ledger.state.tables import HEAD
from chain.ledger.types.genesis import Genesis
from chain.storage import ReadableStore
from pouw_ray.errors import InputError, PouwError
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import NodeNamer, describe_block, describe_task, describe_ticket
from pouw_ray.formatting.money import to_coins

P = ParamSpec("P")
T = TypeVar("T")

# LMDB lets a process open a store only once at a time.
_READING = threading.RLock()


class LedgerReader(Protocol):
    """Where a `Chain` gets its answers: a running network's replicas, or the stores in a home."""

    home: Home
    genesis: Genesis

    def read_nodes(self) -> Mapping[str, bytes]: ...

    def query(
        self, query: Callable[Concatenate[ReadableStore, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T: ...


class HomeReader:
    """Reads the chain straight from a home's stores, without Ray.

    LMDB allows that while replicas run, too.
    """

    def __init__(self, home: Home, charter: Charter) -> None:
        self.home, self.genesis, self._charter = home, charter.genesis, charter

    def read_nodes(self) -> dict[str, bytes]:
        return {entry.name: entry.node for entry in self._charter.nodes}

    def list_local_replicas(self) -> list[str]:
        replicas = (name for name in self.read_nodes() if find_role(name) == "replica")
        return [name for name in replicas if self.home.find_store(name).exists()]

    def find_best_replica(self) -> str:
        """The one with most work, of those on this machine that can be read."""
        works, fault = {}, ""
        for name in self.list_local_replicas():
            try:
                if head := self.read(name, lambda store: HEAD.get(store, b"")):
                    works[name] = head.work
            except (StoreError, msgspec.DecodeError) as error:
                fault = f"no replica's store can be read; {name}: {error}"
        if not works:
            raise (
                PouwError(fault) if fault else InputError(f"{self.home.path} holds no chain on this machine")
            )
        return max(works, key=works.__getitem__)

    def read(self, replica: str, action: Callable[[ReadableStore], T]) -> T:
        with _READING, closing(LmdbStore(self.home.find_store(replica), is_read_only=True)) as store:
            return action(store)

    def query(
        self, query: Callable[Concatenate[ReadableStore, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return self.read(self.find_best_replica(), lambda store: query(store, *args, **kwargs))


def open_home(path: str | PathLike[str]) -> HomeReader:
    home = Home(Path(path))
    with translated():
        charter = home.read_charter()
    if charter is None:
        raise InputError(f"{home.path} is not the home of a network: it has no genesis block")
    return HomeReader(home, charter)


class Chain:
    """A read-only view of a network's blocks, tasks and coins. Get one from `Network.chain` or `Chain.open`.

    Everything that it returns is ready for JSON, with amounts in coins.
    """

    def __init__(self, reader: LedgerReader) -> None:
        self._reader = reader

    @staticmethod
    def open(home: str | PathLike[str]) -> "Chain":
        """The chain stored in a home. Ray is not started."""
        return Chain(open_home(home))

    def _make_namer(self) -> NodeNamer:
        return NodeNamer.read(self._reader)

    @translated()
    def head(self) -> dict[str, Any]:
        """Where the chain stands: its height, tip, version of the rules, supply and ticket price."""
        head = self._reader.query(queries.query_head)
        return {
            "network": self._reader.genesis.hash.hex(),
            "height": head.tip.height,
            "tip": head.tip.hash.hex(),
            "rules": self._reader.query(queries.query_rules_version),
            "time": head.tip.time_ms / 1000,
            "checkpoint_height": head.checkpoint_height,
            "first_height": self._reader.query(queries.query_first_height),
            "supply": to_coins(head.supply_atoms),
            "ticket_price": to_coins(head.ticket_price_atoms),
        }

    @translated()
    def blocks(self, first: int = 1, count: int = 100) -> list[dict[str, Any]]:
        """Up to `count` blocks, and at most 1,000, from height `first` up.

        The genesis block is not listed. Below the `first_height` of `head`, a home that was pruned or synced
        from a checkpoint has only its own blocks.
        """
        first, namer = min(max(first, 1), 1 << 31), self._make_namer()
        stored = self._reader.query(queries.query_blocks, first, min(max(count, 0), 1_000))
        return [describe_block(self._reader.genesis, namer, block) for block in stored]

    @translated()
    def tasks(self) -> list[dict[str, Any]]:
        namer = self._make_namer()
        return [describe_task(namer, task) for task in self._reader.query(queries.query_tasks)]

    @translated()
    def tickets(self) -> list[dict[str, Any]]:
        namer, height = self._make_namer(), self._reader.query(queries.query_head).tip.height
        tickets = [
            describe_ticket(namer, ticket, height) for ticket in self._reader.query(queries.query_tickets)
        ]
        return sorted(tickets, key=lambda ticket: (ticket["name"] or "", ticket["live_height"]))

    @translated()
    def balances(self) -> list[dict[str, Any]]:
        """The `spendable`, `immature` and `staked` coins of each of the home's wallets and nodes."""
        namer = self._make_namer()
        owners = tuple(
            node for node, name in namer.names.items() if find_role(name) not in ("replica", "gateway")
        )
        return [
            namer.describe(owner)
            | {
                "spendable": to_coins(balance.spendable_atoms),
                "immature": to_coins(balance.immature_atoms),
                "staked": to_coins(balance.staked_atoms),
            }
            for owner, balance in zip(owners, self._reader.query(queries.query_balances, owners), strict=True)
        ]

    @translated()
    def verify(self) -> dict[str, Any]:
        """Validate every replica's store on this machine from genesis. A fault raises PouwError.

        One that was pruned, or synced from a checkpoint, is validated from the block in `from_height`.
        """
        reader, reports = open_home(self._reader.home.path), {}
        for name in reader.list_local_replicas():
            try:
                genesis = reader.read(name, read_genesis)
                require(
                    genesis == reader.genesis, Reason.WRONG_NETWORK, "its genesis block is not this home's"
                )
                reports[name] = reader.read(name, verify_chain)
            except (Invalid, StoreError, msgspec.DecodeError) as error:
                raise PouwError(f"the chain of {name} is not valid: {error}") from None
        best = reports[reader.find_best_replica()]
        return {
            "ok": True,
            "height": best.height,
            "from_height": best.from_height,
            "tip": best.tip.hex(),
            "state_hash": best.state_hash.hex(),
            "transactions": dict(sorted(best.transactions.items())),
            "atoms": {
                name.removesuffix("_atoms"): getattr(best.accounts, name)
                for name in best.accounts.__struct_fields__
            },
            "replicas": {
                name: {
                    "height": it.height,
                    "tip": it.tip.hex(),
                    "state_hash": it.state_hash.hex(),
                    "from_height": it.from_height,
                }
                for name, it in reports.items()
            },
        }
