"""A task's history: the ordered record of its training, which the paper's "Training" calls message history.

Miners sign a message after each iteration (`messages.py`). Supervisors put those in order (`schulze.py`) and
record them, with `events.py`, in slots (`slots.py`). They *seal* each slot with their threshold signature.
Each slot carries the task state that it leads to (`task_state.py`).

Start at `recording.py`, which applies one slot from top to bottom. It calls on these rules:

- `history.py` admits messages, and `stopping.py` ends epochs and runs.
- `spot_checks.py` picks iterations to replay, and `inquiries.py` turns a doubt into a verdict.
- `resolutions.py` applies the supervisors' votes, such as that a worker is offline.
- `rollback.py` goes back after a conviction, and `pace.py` gives a slow miner's turns to the others.

`work_log.py` is the part of the task state by which the ledger pays. `ballot_counts.py` adds the supervisors'
work to it, and `unchecked_work.py` says what may not be paid yet. `notarising.py` has what the notaries check
before they countersign a slot.

`archive.py` holds a sealed history for those who only read it. `map_compression.py` shortens large message
maps for sending and storing.
"""
