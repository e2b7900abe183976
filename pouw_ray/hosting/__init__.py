"""Starting a network, and finding one that is already running, on behalf of `pouw_ray.Network`.

A network runs on a Ray: the user's cluster, an embedded one that ends with the program, or one in a
background process, as after `pouw network up`.

- `settings.py` checks a new network's parameters and members before anything starts.
- `launching.py` brings up Ray and the actors, and undoes that if a step fails. Start there.
- `daemon.py` runs the background process, and keeps the note by which later commands find it.

The actors themselves are in `actors.cluster`.
"""
