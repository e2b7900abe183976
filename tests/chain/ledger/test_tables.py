"""The ledger's tables share a store with each other and with the replica's own."""

from actors.roles.replica import (
    chain_store,
    double_votes,
    history_sync,
    snapshot_download,
    snapshot_sync,
    snapshots,
)
from chain.ledger.state import tables
from chain.storage import Table


def list_tables(module):
    return [each for each in vars(module).values() if isinstance(each, Table)]


def test_every_table_is_in_the_hash_of_the_state():
    assert set(list_tables(tables)) == set(tables.LEDGER_TABLES)


def test_no_prefix_begins_with_another():
    modules = (tables, chain_store, double_votes, history_sync, snapshot_download, snapshot_sync, snapshots)
    prefixes = [table.prefix for table in {table for module in modules for table in list_tables(module)}]
    assert [it for it in prefixes if sum(other.startswith(it) for other in prefixes) > 1] == []
