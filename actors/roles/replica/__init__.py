"""The chain replica: it validates the ledger for itself, and tells the other roles what it holds."""
