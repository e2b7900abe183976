"""The supervisor: it keeps a task's data, seals its history with its peers, and watches its workers.

`role.py` opens a session for each task. Start at `session.py`, which ties these duties together:

- Before training, `dkg_participant.py` makes the committee's threshold key. `stores.py` keeps and serves the
  training data, and later the slots.
- `recorder.py` turns the messages in `inbox.py` into sealed slots. The leader composes each slot and the
  others check it (`proposals.py`), and then all vote on it (`agreement.py`) and sign it (`sealing.py`).
- `inquiry_trigger.py` asks the auditors to replay a miner, such as one flagged by `anomaly_detectors.py`
  or `tally_watch.py`. `evidence_poster.py` takes proof of equivocation to the chain.
- `failure_detector.py` finds absent workers, `auditor_watch.py` silent auditors, and `motions.py` counts the
  votes on them.

The standing task's supervisors also countersign the slots of all other tasks, in `notary.py`.

What a slot may contain is not decided here, but by the rules in `chain.task.history`.
"""
