"""pouw-ray: a blockchain whose mining is machine-learning training.

The names in `__all__` are the whole API. They load on first use, so that `pouw --help` starts at once.
Start with `network.py`: a `Network` takes a `Dataset` and a `Task`, and gives a `Job` (`job.py`) that ends in
a `Result`. `wallet.py` spends coins, `ledger.py` reads the chain, and `pruning.py` drops its old blocks.
The subpackages serve these:

- `data` reads users' files, `task` reads task files and fills in defaults, and `result` saves and audits
  what a task delivers. `models` stores a delivered model, and converts to and from PyTorch. `pretrained`
  loads a published model or a user's module for fine-tuning, and exports the outcome.
- `hosting` starts, joins and leaves a network. `research` has `simulate` and `CheatingMiner`.
- `cli` is the `pouw` command, and `tools` does the work of `doctor`, `inspect`, `predict` and `roi`.
- `formatting` turns records into plain dicts, coins and addresses. `pages` draws the HTML that a result's
  report and the `explorer` share.
- `errors` holds the exceptions that users see.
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
    from pouw_ray.research.cheating_miner import CheatingMiner
    from pouw_ray.research.simulation import simulate
    from pouw_ray.result.result import Result
    from pouw_ray.task import Task
    from pouw_ray.wallet import Wallet

__all__ = [
    "Chain",
    "CheatingMiner",
    "Dataset",
    "InputError",
    "Job",
    "Network",
    "PouwError",
    "Result",
    "Task",
    "TaskFailed",
    "Wallet",
    "simulate",
]

_MODULES = {
    "Chain": "ledger",
    "CheatingMiner": "research.cheating_miner",
    "Dataset": "data",
    "Job": "job",
    "Network": "network",
    "Result": "result.result",
    "Task": "task",
    "Wallet": "wallet",
    "simulate": "research.simulation",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'pouw_ray' has no attribute {name!r}")
    check_packages()
    return getattr(import_module(f"pouw_ray.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
