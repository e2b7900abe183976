"""The miner: it trains, and draws for blocks with the nonces that training earns.

`role.py` opens a session for each task in which the miner has a seat. Start at `session.py`, which decides
when to iterate and follows the slots that the supervisors seal. It uses:

- `trainer.py`, which computes and signs iterations, and keeps the states that can prove them.
- `log.py`, which stores this miner's messages and its peers'.
- `outbox.py`, which sends messages in batches.
- `inheritance.py`, which fetches the messages that a run starts from after a rollback.
- `standing.py`, which says when a term of the standing task trains.

Once an iteration is in a sealed slot, `block_producer.py` tries its nonces, and takes a winning block through
verification.
"""
