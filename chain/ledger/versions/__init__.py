"""Every version of the consensus rules that this release knows.

`current.py` puts together the rules that roles run, from the functions in `chain.ledger.rules`. The
`legacy*.py` files hold the earlier versions, and with them all code that only old blocks and histories need.

A version that has been released never changes. To change a rule, see docs/upgrades.md.
"""

from chain.ledger.state.ledger import Rulebook
from chain.ledger.versions.current import CURRENT_RULES
from chain.ledger.versions.legacy import RULES_1

__all__ = ["CURRENT_RULES", "RULEBOOK"]

RULEBOOK = Rulebook(RULES_1, CURRENT_RULES)
