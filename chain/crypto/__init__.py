"""Hashes, signatures, threshold keys, the VRF and Merkle trees."""
