"""A whole network in one process: the real roles, on a simulated clock, network and disk.

One seed always gives the same run, so any failure can be repeated. Start at `run.py`, which runs a scenario.

- `world.py` is the event loop that steps the roles and carries their packets. `disk.py` is their store.
- `simulation.py` puts a client's task into a world, and offers the faults, such as crashes and partitions.
  `setting.py` says who takes part and what they train.
- `sites.py` is a world of several owners, whose gateways talk over the lines of `internet.py`.
- `event_log.py` watches a run, with the help of `packet_filter.py`, and writes its timeline.
- `invariants.py` checks what must hold after every run, and `profit.py` counts what each host has gained.
- `cheaters` has the dishonest roles, and `scenarios` the named runs, each with what must come of it.

docs/simulator.md shows how to run and write a scenario.
"""
