"""The CPU time that a newcomer's replica takes to sync: from a checkpoint, and from genesis with every check.

Two replicas on LMDB exchange their real packets in one process. Gateways and TLS are left out.
"""

import argparse
import gc
import tempfile
import time
from collections import deque
from contextlib import closing
from functools import _lru_cache_wrapper
from pathlib import Path

from actors.core import wire
from actors.core.context import RoleSetup, Send, StepResult
from actors.roles.replica.role import Replica
from actors.roles.replica.snapshots import cut_pieces
from actors.runtime.store import LmdbStore
from benchmarks.harness import save
from benchmarks.long_chain import load_chain
from chain.crypto.keys import Keys
from chain.ledger.state.tables import TICKETS
from chain.ledger.types.genesis import Genesis
from tests.chain.ledger.cast import make_nodes

_GATEWAY, _OLD, _PEER = make_nodes("syncing", 3)
_BATCH_BLOCKS = 128


class _Site:
    """A replica that commits each step as the runtime does, and counts its own CPU time."""

    def __init__(
        self, keys: Keys, genesis: Genesis, folder: Path, checkpoint: wire.Checkpoint | None
    ) -> None:
        self.store = LmdbStore(folder, is_durable=False)
        peers = (keys.node, _PEER.node)
        self.replica = Replica(
            RoleSetup(keys, genesis, self.store, peers, (), gateway=_GATEWAY.node, checkpoint=checkpoint)
        )
        self.node, self.network = keys.node, genesis.hash
        self.cpu_seconds, self.received_bytes = 0.0, 0

    def step(self, now_ms: int, packet: bytes) -> list[Send]:
        start = time.process_time()
        result = self.commit(self.replica.handle(now_ms, [packet]))
        self.cpu_seconds += time.process_time() - start
        self.received_bytes += len(packet)
        return [effect for effect in result.effects if isinstance(effect, Send)]

    def commit(self, result: StepResult) -> StepResult:
        self.store.commit(result.writes)
        if result.must_sync:
            self.store.sync()
        return result

    def close(self) -> None:
        self.store.close()


def _sync(old: _Site, new: _Site, now_ms: int) -> dict[str, float]:
    """Packets take no time, and the clock moves only while none is under way."""
    sites, served_seconds = {old.node: old, new.node: new}, old.cpu_seconds
    for second in range(60):
        for site, other in ((old, new), (new, old)):
            greeting = wire.pack(_GATEWAY, site.network, wire.Neighbours((other.node,)))
            packets = deque([Send((site.node,), greeting)])
            while packets:
                send = packets.popleft()
                for target in filter(None, map(sites.get, send.to)):
                    packets += target.step(now_ms + 1_000 * second, send.packet)
        if new.replica.chain.head == old.replica.chain.head:
            break
    if cut_pieces(new.store)[0] != cut_pieces(old.store)[0]:
        raise RuntimeError("the newcomer did not reach the same state")
    return {
        "cpu_seconds": round(new.cpu_seconds, 2),
        "server_cpu_seconds": round(old.cpu_seconds - served_seconds, 2),
        "megabytes": round(new.received_bytes / 1e6, 1),
    }


def measure(length: int, folder: Path) -> dict[str, object]:
    genesis, blocks = load_chain(length)
    now_ms = genesis.time_ms + (length + 1) * genesis.params.block_interval_ms
    with closing(_Site(_OLD, genesis, folder / "old", None)) as old:
        for first in range(0, length, _BATCH_BLOCKS):
            batch = wire.Blocks(tuple(blocks[first : first + _BATCH_BLOCKS]))
            old.step(now_ms, wire.pack(_PEER, genesis.hash, batch))
        checkpoint, result = old.replica.command(now_ms, old.replica.make_snapshot)
        old.commit(result)
        figures: dict[str, object] = {"blocks": length, "tickets": len(TICKETS.list_keys(old.store))}
        for place, (name, start) in enumerate({"from_checkpoint": checkpoint, "from_genesis": None}.items()):
            _forget_signatures()
            keys = make_nodes(name, 1)[0]
            with closing(_Site(keys, genesis, folder / name, start)) as new:
                figures[name] = _sync(old, new, now_ms + 60_000 * place)
    return figures


def _forget_signatures() -> None:
    """The other replica has checked the same ones in this process."""
    for item in gc.get_objects():
        if isinstance(item, _lru_cache_wrapper) and item.__module__.startswith("chain."):
            item.cache_clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=10_000)
    with tempfile.TemporaryDirectory() as scratch:
        save("sync", measure(parser.parse_args().blocks, Path(scratch)))
