"""Checking training by doing it again, and judging the models that came of it.

Start at `replay.py`, which runs one announced iteration again and compares every claim. The arithmetic is
exact, so a mismatch is proof. Two checks are built on it:

- `evidence.py` replays a single iteration from what its miner hands over. That serves the verification of a
  block, and a spot check.
- `full_audit.py` replays a whole history from the data, as `pouw audit` does.

`tally_check.py` finds swapped weights without a replay.

`conclusion.py` is the evaluators' work. It rebuilds each miner's model from the history's messages, with no
replay, and scores it on the test rows.
"""
