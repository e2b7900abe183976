"""The chain's values as users read and write them.

Inside, an amount is a whole number of atoms and a node is a public key. `money.py` converts those to and from
coins and addresses. `descriptions.py` turns the ledger's records into plain values for JSON, whose keys are
part of the public interface. `sites.py` does the same for a site, from what `gateway.py` fetches, and
`diagnoses.py` says why another site cannot be reached. `health.py` describes a running network's nodes.
"""
