"""Users' tasks: from a file, a mapping or a torch module to the definition that goes on the chain.

Start at `task.py`, the public class. A task passes through these stages:

- `document.py` reads the YAML or JSON.
- `settings.py` checks its keys without the data, with `section.py` and `layers.py`.
- `order.py` joins the settings with a data set, and `defaults.py` chooses whatever was left out.
  `class_weights.py` weighs the loss, and `forecast.py` warns of settings that will learn nothing.
- `fine_tuning.py` does the same for a pretrained model, with the package `pretrained`.
- `submission.py` adds the fee from `fees.py`, and makes the order to post.
- `plan.py` describes that order for a dry run, and `memory.py` says whether it fits this machine.

So all that can be wrong with a task shows before a coin moves. `schema.py` describes the same keys for
editors.
"""

from pouw_ray.task.order import DefinedTask
from pouw_ray.task.task import Task

__all__ = ["DefinedTask", "Task"]
