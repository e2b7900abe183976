"""The ledger's vocabulary: what goes into a block, and what the ledger remembers afterwards.

Start at `transactions.py`, which lists everything that a node can ask of the ledger. Then:

- `header.py` ties a block to an iteration of training, and `block.py` adds the block's transactions.
- `genesis.py` is a network's first block, which has a form of its own.
- `task_record.py` is what the ledger stores about a task, and `records.py` is all else that it stores.
- `history_file.py` is what a client keeps of a finished task.

These records are hashed and stored, so their fields may never be added to, removed or reordered. The rules
that check them are in `chain.ledger.rules`.
"""
