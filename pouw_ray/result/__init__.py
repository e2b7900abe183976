"""A task's result: the folder that a client gets, and the ways to check it.

Start at `result.py`, the public class. Beside the model's own file, the folder holds:

- result.json, whose figures `summary.py` derives from the history, with `entries.py`.
  `usefulness.py` adds the score of a constant guess, and warnings.
- history.bin, the sealed history, in the format of `history_file.py`.
- report.html, which the `report` package draws.

`audit.py` is the full audit, `pouw audit`. From the data and the history alone, it replays every iteration
and rebuilds the model. For a pretrained model, `audit_origins.py` first checks the base weights and the rows,
and `audit_graph.py` that the graph is that model.
`delivered.py` reads the model's file, which has one form for a layer list and another for a graph.
`audit_failure.py` is how any part of the audit reports a fault.
"""
