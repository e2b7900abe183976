"""The lower layers' errors, as the errors that the API promises."""

from collections.abc import Iterator
from contextlib import contextmanager

from actors.cluster.errors import ClusterError, Unsuitable
from actors.home import HomeError
from actors.store import StoreError
from chain.errors import Invalid
from pouw_ray.errors import InputError, PouwError


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise InputError(error.detail or str(error)) from None
    except (HomeError, Unsuitable) as error:
        raise InputError(str(error)) from None
    except (ClusterError, StoreError) as error:
        raise PouwError(str(error)) from None
