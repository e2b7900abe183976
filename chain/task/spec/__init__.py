"""What is settled about a task before its training begins.

Start at `definition.py`, which is what the client orders. The rest follows from that and from the hash of the
block that holds it, so every node works it out alike and nobody has to hand out work:

- `selection.py`: which tickets win a seat.
- `pricing.py`: what the work costs, and which tickets take it.
- `assignment.py`: the task together with its seed and its workers.
- `data.py`: which rows train and which test, and how they are cut into batches.
- `shards.py`: how the supervisors store the training rows.
- `schedule.py`: which miner trains which batch.
- `time_limits.py`: how long the workers on a graph may take.
"""
