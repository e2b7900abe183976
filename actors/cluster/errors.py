"""What can go wrong with a cluster. This module does not import Ray, so anyone may catch these."""


class ClusterError(Exception):
    """An actor did not start or does not answer."""


class UnsuitableClusterError(Exception):
    """The cluster that was named is not there, or cannot hold the network."""


class ClusterRefusedError(UnsuitableClusterError):
    """The machine is there, but nothing listens at the address."""
