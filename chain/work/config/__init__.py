"""What a task asks to have computed, as records that go on the chain in its definition.

Start at `training_config.py`: a `TrainingConfig` names the layers, the loss and everything else that decides
an iteration's result, and checks that they fit together. `optimizers.py` and `schedules.py` hold its choices
of optimiser and learning-rate schedule, each with its formula.

Every field has bounds, since workers decode these records from strangers. The tags and the order of the
fields are stored bytes, and never change.
"""
