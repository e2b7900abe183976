"""The training iteration, which is the useful work.

`engine.py` is Algorithm 1 of the paper's "Training", and the place to start. Its `Engine` takes a miner's
state, a batch and the peers' message maps, and gives the miner's own map and the nonce precursor. It also
saves and loads states, and builds the finished model from a tally.

Layer lists and graphs differ only in how a batch becomes steps of the optimiser. That is in `layer_engine.py`
and `graph_engine.py`, and `opening.py` picks between them.

`pilot.py` is a short trial run on the client's machine, before the task is posted. It chooses tau, and shows
settings that would learn nothing.
"""
