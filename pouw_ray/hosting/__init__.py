"""Starting a network, and finding one that is already running, on behalf of `pouw_ray.Network`.

A network runs on a Ray: the user's cluster, an embedded one that ends with the program, or one in a
background process, as after `pouw network up`.

- `starting.py` plans a start. `settings.py` checks parameters and members for it, and `site_options.py` what
  makes a home a site. Start there.
- `launching.py` brings up Ray and the actors, and undoes that if a step fails. `funding.py` pays new workers.
- `daemon.py` runs the background process, and keeps the note by which later commands find it.
  `finding.py` connects to a network that is running.

A *site* is one owner's part of a network that has several. `inviting.py` makes the lines that `invites.py`
lays out, `joining.py` follows one, and `leaving.py` withdraws a site. They share `members.py` and
`waiting.py`.

The actors themselves are in `actors.cluster`.
"""

from pathlib import Path

DEFAULT_HOME = Path("~/.pouw-ray")
