"""The client's agent: the node that acts for one wallet, so that its owner's program need not keep running.

The owner hands it a task with its data, which makes a *job*. The agent pays for the task, reveals the data to
those who may see it, and keeps the history and the model until the owner asks for them.

- `role.py` takes the owner's orders, and sees each job onto the chain and to its end. Start there.
- `session.py` is the agent's part in a task that has workers.
- `hand_over.py` leaves the data with others, so that on a network of many owners even the agent may stop.
- `jobs.py` has the records that it stores, and the status that it reports.

Users reach it through `pouw_ray.Network`, `Job` and `Wallet`.
"""
