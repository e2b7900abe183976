"""A task, which is one client's training job, from its definition to its conclusion.

- `spec` is what is fixed before training: the definition, the data's split, the workers, and who trains which
  batch. Start there, at `definition.py`.
- `history` is the record of the training: miners' signed messages, in slots that the supervisors seal.
- `audit` checks that record by training again, and picks the best model.

A *session* is one seating of a task, its `Assignment`. It has one *run*, from fresh weights to the last
epoch, or several with k-fold validation. The *standing task* is the one in the genesis block, which has no
client and keeps the chain mining. Coins and stakes are not here, but in `chain.ledger`.
"""
