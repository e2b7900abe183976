"""The rules of the protocol: what every node must compute identically.

Nothing here uses Ray, a clock, a socket or ambient randomness, and the only files touched are Numba's cache
of compiled kernels. A rule is a function of its arguments, and refuses something by raising `Invalid` with a
`Reason` from `errors.py`. Each package builds on those before it:

- `crypto`: hashes, signatures and threshold keys.
- `work`: training in exact arithmetic, which is the useful work.
- `task`: one training job: what was ordered, its signed history, and how that is checked.
- `ledger`: blocks, coins, tickets, and each task's life on the chain.

`codec.py` gives every record its bytes, `storage.py` keeps records in tables, and `params.py` holds a
network's constants. Start at `ledger/transition.py` for the blockchain, or `work/training/engine.py` for the
training.
"""
