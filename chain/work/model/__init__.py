"""Running a training config's layers over a batch, and the model that comes out at the end.

Start at `executor.py`, which keeps all weights in one flat vector, runs the layers forward while it records a
tape, and runs the tape backward for the gradient. Around it:

- `scaling.py` brings raw features and targets near 1, and `losses.py` scores the outputs.
- `model.py` is the finished model that a client receives, and `inference.py` predicts and evaluates with it.
- `backend_choice.py` picks the back end that suits a model's size.
"""
