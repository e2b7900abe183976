"""The escrow of a task's test rows, which lets a client leave before its evaluators are drawn.

The client encrypts the rows, and shares the key among the task's *custodians*, whom the ledger has drawn from
the holders of evaluators' tickets. A majority of the shares gives the key.

- `deposit.py` encrypts the rows, makes the shares, and undoes both. Start there.
- `custodian.py` is the duty of keeping a share and the ciphertext, and of releasing them to evaluators.
- `withdrawal.py` is how an evaluator collects them.

The client's side is `actors/roles/client/hand_over.py`.
"""
