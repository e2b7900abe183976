"""The lower layers' errors, as the errors that the API promises."""

from collections.abc import Iterator
from contextlib import contextmanager

from actors.cluster.errors import ClusterError, UnsuitableClusterError
from actors.runtime.home import HomeError
from actors.runtime.store import StoreError
from chain.errors import Invalid, UpgradeNeededError
from pouw_ray.errors import InputError, PouwError


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise InputError(error.detail or str(error)) from None
    except (HomeError, UpgradeNeededError, UnsuitableClusterError) as error:
        raise InputError(str(error)) from None
    except (ClusterError, StoreError) as error:
        raise PouwError(str(error)) from None
