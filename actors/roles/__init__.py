"""The kinds of node, most of which follow the paper's "Environment". Each is a `Role` from `actors.core`.

- `replica` validates and keeps the chain. Every other role follows one, and trusts it.
- `client` pays for tasks, hands out their data and fetches their results.
- `miner` trains and makes blocks, and `supervisor` serves the data and records the miners' messages.
- `verifier` replays iterations, and `evaluator.py` scores the finished models.
- `gateway` links one owner's nodes to other owners'.

`escrow` is no role. It has the parts with which a client leaves its test rows to custodians.

The replica and the gateway stand alone. All others build on `participant`, which gives them a wallet,
tickets, and a session for each task. Start at `participant/role.py`, and then read `evaluator.py`, the
smallest role.

`catalogue.py` finds a role by its name, and `founding.py` makes a new network's genesis block.
"""
