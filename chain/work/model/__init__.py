"""Running a task's model over raw rows, and the finished model that comes out at the end.

The executor, in `graph/executor.py`, knows only steps and values. A *runner* puts a task around it: it feeds
in rows and scores the outputs. Start at `runner.py`.

- `layer_runner.py` runs a layer list, which `lowering.py` turns into steps. `graph_runner.py` runs a graph.
- `row_checks.py` refuses rows that do not fit, `scaling.py` brings the others near 1, and `losses.py` scores.
- `binning.py` cuts a table's columns into bins, for a model that starts with that layer.
- `parameters.py` lays the weights out in one flat vector.
- `model.py` is the finished model that a client receives, and `inference.py` predicts and evaluates with it.
- `constant_guess.py` scores a model that ignores its input, for comparison.
- `backend_choice.py` picks the back end that suits a model's size.
"""
