"""The replica: a full node, which validates and keeps the chain, and tells the other roles what it holds.

Start at `role.py`, which hands each message to one of these parts. A *peer* is a replica of the same site,
and is trusted. A *neighbour* is one of another site, and is not.

- `intake.py` checks transactions and blocks. A transaction then waits in `mempool.py`, and a new block in
  `candidates.py` until its verifiers approve it. `relay.py` spreads both between sites.
- `chain_store.py` stores the block, and follows the chain with the most work. `pruning.py` drops old ones.
- `block_sync.py` fetches blocks for a replica that is behind, from the neighbour that `catching_up.py` picks.
- `snapshot_sync.py` spares it the old ones: `snapshot_download.py` fetches a state in the form of
  `snapshots.py`, and `history_sync.py` what else a peer has kept.
- `followers.py` sends each role its view of the ledger, and miners a template for the next block.
- `upgrading.py` gathers the votes that move the chain to this release's rules.
- `double_votes.py` finds validators who vote for two forks.

Three files only read a store, and serve the commands and the explorer: `queries.py`, `activity.py`, and
`verify.py`, which validates a whole chain again. What is valid is decided by `chain.ledger`.
"""
