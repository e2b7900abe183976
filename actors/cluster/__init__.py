"""Running the roles on Ray, one actor for each node. No other package of `actors` imports Ray.

Start at `role_actor.py`, the actor, which hands its packets to a runner from `actors.runtime`. Then read
`launch.py`, with which a command or a script starts the actors, and `deployment.py`, which calls them.

- Starting: `connection.py` connects to a cluster or starts an embedded Ray, whose workers `forking` makes
  quick to start. `sizing.py` fits that Ray to the memory. `placement.py` chooses each node's machine and GPU.
  `spawning.py` makes the actor there. `errands.py` looks for keys on the other machines.
- Sending: `transport.py` carries a role's packets, and `directory.py` finds the actor for a node's key.
  `gossip.py` spreads blocks and transactions among the replicas. A packet for a node of another site goes to
  the site's gateway, an actor like the others whose transport also has sockets.
- `metrics.py` exports gauges, and `errors.py` has the exceptions.
- `ray_internals.py` holds the uses of Ray's private names. Check it whenever Ray is upgraded.
"""
