"""Hashes, signatures, threshold keys, the VRF and Merkle trees.

Start at `signed.py`: nearly all that nodes say to each other is a `Signed` record. It rests on `keys.py`, a
node's private keys, and on `hashes.py`. `merkle.py` proves that a block holds a transaction, or a slot an
entry.

The other files let a task's supervisors sign as one. `bls.py` has BLS signatures, which also give the
verifiable random function (VRF) that selects tickets. `dkg.py` is the distributed key generation (DKG), which
leaves each supervisor with a share of a group key. `threshold.py` combines signatures by two thirds of those
shares into the group's signature, and `countersigning.py` adds a second group's to it.
`bls_libraries.py` chooses the library that does the curve's arithmetic.
"""
