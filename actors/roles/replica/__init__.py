"""The replica: a full node, which validates and keeps the chain, and tells the other roles what it holds.

Start at `role.py`, which takes in transactions and blocks, and syncs with the other replicas.

- A transaction waits in `mempool.py`. A new block waits in `candidates.py` until its verifiers approve it.
- `chain_store.py` then stores the block, and follows the chain with the most work.
- `followers.py` sends each role its view of the ledger, and miners a template for the next block.
- `upgrading.py` gathers the votes that move the chain to this release's rules.

Three files only read a store, and serve the commands and the explorer: `queries.py`, `activity.py`, and
`verify.py`, which validates a whole chain again. What is valid is decided by `chain.ledger`.
"""
