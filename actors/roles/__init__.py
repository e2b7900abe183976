"""The six kinds of node, which follow the paper's "Environment". Each is a `Role` from `actors.core`.

- `replica` validates and keeps the chain. Every other role follows one, and trusts it.
- `client` pays for tasks, hands out their data and fetches their results.
- `miner` trains and makes blocks, and `supervisor` serves the data and records the miners' messages.
- `verifier` replays iterations, and `evaluator.py` scores the finished models.

All but the replica build on `participant`, which gives them a wallet, tickets, and a session for each task.
Start at `participant/role.py`, and then read `evaluator.py`, the smallest role.

`catalogue.py` finds a role by its name, and `founding.py` makes a new network's genesis block.
"""
