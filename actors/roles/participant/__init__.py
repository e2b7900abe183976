"""What every role other than a replica has in common.

Start at `role.py`. Its `Participant` follows the chain, and keeps a *session* for each task that the node has
a part in. A role such as the miner mostly just supplies its own kind of session.

- `link.py` follows one replica, from which it gets views of the ledger, and posts transactions to it.
- `wallet.py` chooses coins, and repeats a payment until it is in a block.
- `tickets.py` keeps some tickets in hand, applies for the seats that they win, and returns them on leaving.

Sessions share three more parts. `fetching.py` gets a task's data and history from its supervisors, and
`weights.py` its base weights. `liveness.py` answers probes and pauses a task whose workers cannot reach
each other.
"""
