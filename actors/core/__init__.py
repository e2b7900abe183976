"""What every role is made of, whichever runtime drives it.

A role does no input or output. It is called one step at a time, with the time and the packets that have
arrived, and returns what to store and what to send. So the same code runs on Ray and in the simulator.

- `role.py` has the base class, and shows one step from top to bottom. Start there.
- `context.py` is the role's stand-in for the outside world: its keys, store, timers and outgoing packets.
- `wire.py` lists every message that roles exchange, and turns them into signed packets.
- `patches.py` cuts a task's record down to what has changed, for a replica's followers.
- `weights.py` is the interface to where a node keeps the base weights of graphs.
- `links.py` is what a gateway asks of its sockets, and `enrolment.py` makes a node known to its gateway.
- `token_bucket.py` limits a rate.

The roles themselves are in `actors.roles`.
"""
