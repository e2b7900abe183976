"""Who does what, and when: the roles, their stores, and the two runtimes that drive them.

`chain` says what is valid. Here, nodes act on it. Each is a *role*: a state machine without I/O, which takes
the time and some packets, and returns what to store and what to send. Nobody conducts them. Start at
`core/role.py`, and then read one small role, such as `roles/evaluator.py`.

- `core`: what a role is, and the messages that roles exchange.
- `roles`: the chain replica, miner, supervisor, verifier, evaluator and client's agent.
- `runtime`: running a role in a real process, with its store on disk.
- `cluster`: running those as Ray actors. Only this package imports Ray.
- `simulator`: the same roles on a simulated clock and network, with faults and cheaters.
- `datasets`: the bundled digits, which the standing task trains on.
"""
