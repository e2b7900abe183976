"""pouw-ray: a blockchain whose mining is machine-learning training.

The names in `__all__` are the whole API. They load on first use, so that `pouw --help` starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pouw_ray.errors import InputError, PouwError, TaskFailed
from pouw_ray.errors.shadowing import check_packages

if TYPE_CHECKING:
    from pouw_ray.data import Dataset
    from pouw_ray.job import Job
    from pouw_ray.ledger import Chain
    from pouw_ray.network import Network
    from pouw_ray.result.result import Result
    from pouw_ray.task import Task
    from pouw_ray.wallet import Wallet

__all__ = [
    "Chain",
    "Dataset",
    "InputError",
    "Job",
    "Network",
    "PouwError",
    "Result",
    "Task",
    "TaskFailed",
    "Wallet",
]

_MODULES = {
    "Chain": "ledger",
    "Dataset": "data",
    "Job": "job",
    "Network": "network",
    "Result": "result.result",
    "Task": "task",
    "Wallet": "wallet",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'pouw_ray' has no attribute {name!r}")
    check_packages()
    return getattr(import_module(f"pouw_ray.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
