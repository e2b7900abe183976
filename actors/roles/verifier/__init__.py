"""The verifier: it replays miners' iterations, so that the other nodes need not.

Start at `role.py`, which shares out the messages, and also votes on checkpoints and upgrades.

- `block_verifier.py` replays the lucky iteration of each block that this node is drawn for, and approves the
  block if that gives its nonce (the paper's "Verification").
- `auditing.py` serves a task that has this node as an auditor. It replays iterations that are picked at
  random, and a miner's whole run in an inquiry. That catches a cheater who never claims a block.
- `accuser.py` takes what an auditor has found to the chain.

The replay itself is in `chain.task.audit`.
"""
