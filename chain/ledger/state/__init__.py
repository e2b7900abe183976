"""The ledger's state: what a node knows after applying every block up to some point.

The state is a set of tables in a key-value store. Start at `tables.py`, which lists them. Their records are
in `chain.ledger.types`.

`ledger.py` has `Ledger`, which every rule receives. It holds one block's writes apart from the parent's
state, so an invalid block leaves no trace. The same file has `Rules`, which is one version of the consensus
rules.

`accounts.py` adds up all coins, to check that none has appeared or vanished.
"""
