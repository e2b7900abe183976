"""The consensus rules, one file for each group. `chain/ledger/transition.py` calls them in order.

A `process_` function applies one transaction to a `Ledger`, and raises `Invalid` if it breaks a rule. An
`advance_` function runs at the end of every block, and applies whatever has fallen due. Start at `coins.py`,
and then read `tickets.py`, which has one function of each kind.

- Mining: `difficulty.py` sets the target, and `work_proof.py` checks that training earned the nonce.
  `verifications.py` collects the verifiers' approvals, and `coinbase.py` pays for the block. `claims.py`
  holds back the subsidies of a client's task until it closes.
- Money: `coins.py` moves coins, and `tickets.py` locks them as stakes. `summonses.py` holds the stakes
  of absent nodes.
- `tasks` takes a task from its payment to its payouts.
- `checkpoints.py` makes old blocks final, by votes that `bonds.py` puts a stake on.
- `upgrade.py` moves the chain to newer rules.
"""
