"""`pouw explorer`: live, read-only pages about a chain, for a browser on the same machine.

Start at `site.py`, which maps each route to what it reads from the chain and to a file in `templates`.
`nodes.py` gathers who takes part and what they have at stake, and `curves.py` a task's learning curves.
`server.py` serves the pages over HTTP on loopback. Charts and rendering come from `pouw_ray.pages`.
"""
