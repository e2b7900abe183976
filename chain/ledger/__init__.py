"""The blockchain: the rules that take the ledger from its state after one block to that after the next.

The ledger records who owns which coins and tickets, and where each task stands. It never replays training.
For that it relies on a block's verifiers, and on the seals of a task's supervisors.

Start at `apply_block` in `transition.py`, which reads from top to bottom and calls on the rest:

- `types` has the blocks, the transactions, and the records that the ledger stores.
- `state` has the tables that hold those records, and the `Ledger` through which a rule changes them.
- `genesis.py` makes the state in which a chain begins.
- `rules` has one file for each group of rules, such as coins, tickets and rewards.
- `versions` says which of those make up each version of the rules, so that old blocks still verify.

Storing blocks and following forks is a replica's job: see `actors.roles.replica`.
"""
