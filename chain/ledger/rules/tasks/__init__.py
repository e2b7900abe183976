"""A task's life on the chain, which follows the paper's "Workflow".

Start at `lifecycle.py`, which moves each task on as draws fill and deadlines pass. The phases are:

- recruiting: the client has paid (`registration.py`), and ticket holders apply for seats (`draws.py`).
- keying: the supervisors make their threshold key (`key_generation.py`).
- training: the supervisors report progress and offences (`training.py`). Workers who are under attack may
  pause (`pausing.py`).
- evaluating: evaluators are drawn, and agree on the models' scores (`evaluation.py`).
- settling: the outcome is fixed, and so is everyone's pay (`payouts.py`). Once that is paid, it is closed
  (`closing.py`).

`auditors.py` seats a task's auditors, and `convictions.py` has the evidence on which a seat loses its stake.
`custodians.py` draws those with whom a client may leave its test rows.

`standing.py` has the standing task, which no client posts, and `succession.py` draws its next term.

The training itself happens off the chain, by the rules in `chain.task`.
"""
