"""Starting a network, and finding one that is already running, on behalf of `pouw_ray.Network`.

`settings.py` checks a new network's parameters and members before anything starts. Start at `launching.py`,
which brings up Ray and the actors. `daemon.py` is for a Ray that outlives the program which started it. The
actors themselves are in `actors.cluster`.
"""
