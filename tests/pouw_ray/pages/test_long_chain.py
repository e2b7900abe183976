"""What a page costs is counted in reads of the store, on a real chain that is stretched to 100,000 blocks."""

from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from actors.roles.replica import activity, queries
from actors.roles.replica.chain_store import BLOCKS
from chain.codec import encode
from chain.ledger.state.tables import BLOCK_INDEX, HEAD, height_key, read_head
from pouw_ray import Chain
from pouw_ray.explorer.site import ExplorerPages

HEIGHT = 100_000


class StretchedStore:
    """The block at one height comes again and again."""

    def __init__(self, disk, repeated):
        self._disk, self._repeated, self.blocks_read = disk, repeated, 0
        self._head = read_head(disk)

    def get(self, key):
        self.blocks_read += key.startswith(BLOCKS.prefix)
        if key == HEAD.prefix:
            return encode(replace(self._head, recent=(replace(self._head.tip, height=HEIGHT),)))
        if key.startswith(BLOCK_INDEX.prefix) and (height := int.from_bytes(key[1:])) > self._repeated:
            key = BLOCK_INDEX.prefix + height_key(
                max(height - HEIGHT + self._head.tip.height, self._repeated)
            )
        return self._disk.get(key)

    def scan(self, prefix):
        assert prefix not in (BLOCKS.prefix, BLOCK_INDEX.prefix)
        return self._disk.scan(prefix)


def count_reads(run, store, path):
    def query(query, *arguments):
        return query(store, *arguments)

    site = ExplorerPages(
        Chain(SimpleNamespace(home=run.home, genesis=run.genesis, read_nodes=run.read_nodes, query=query))
    )
    before = store.blocks_read
    assert len(site.show(path, site.read_head())) < 60_000
    return store.blocks_read - before


@pytest.mark.parametrize(
    ("path", "reads"), [("/", 20), ("/?from=50000", 20), ("/blocks/77777", 1), ("/tasks", 0), ("/nodes", 0)]
)
def test_a_page_reads_only_the_blocks_that_it_shows(cheated, path, reads):
    assert (
        count_reads(cheated, StretchedStore(cheated.disk, read_head(cheated.disk).tip.height), path) == reads
    )


def test_a_task_is_read_no_further_than_its_payment(cheated):
    height = read_head(cheated.disk).tip.height
    store = StretchedStore(cheated.disk, height)
    assert count_reads(cheated, store, f"/tasks/{cheated.simulation.task.id.hex()}") <= 2 * height
    assert (
        count_reads(cheated, store, f"/tasks/{cheated.genesis.standing.task.hex()}")
        == activity.MAX_ACTIVITY_BLOCKS
    )


def test_a_task_that_spans_the_chain_is_sampled_and_keeps_its_ends(cheated):
    task_id = cheated.simulation.task.id
    short = queries.query_activity(cheated.disk, task_id)
    store = StretchedStore(cheated.disk, next(trace.height for trace in short if trace.win))
    long = queries.query_activity(store, task_id)
    assert store.blocks_read <= activity.MAX_SEARCHED_BLOCKS + activity.MAX_ACTIVITY_BLOCKS
    assert 300 < len(long) <= activity.MAX_ACTIVITY_BLOCKS
    assert (long[0].transactions, long[-1].transactions) == (("PAY_FOR_TASK",), ("CHARGE_FOR_TASK",))
