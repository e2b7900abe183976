"""Transactions, blocks and the rules that take one ledger state to the next."""
