"""The values and the exact arithmetic that the rest of `chain.work` is built from.

Start at `message_map.py` and `state.py`. A message map is what a miner sends: a vote of +1 or -1 for some of
the weights. The tally is the sum of all votes, and with the initial weights it is the shared model.

- `arrays.py` has the primitives that exact code may use, and `quantized.py` the operands of a product.
- `functions.py`, `softmax.py`, `metrics.py` and `noise.py` replace library routines whose results differ
  between machines or versions.
- `elementwise.py`, `dropout.py` and `adam.py` have the formulas for graphs, which the back ends share.
- `rows.py` holds data, and `divergence.py` the limits at which training counts as having blown up.
"""
