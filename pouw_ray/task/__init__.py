"""Users' tasks: from a file, a mapping or a torch module to the definition that goes on the chain."""

from pouw_ray.task.order import DefinedTask
from pouw_ray.task.task import Task

__all__ = ["DefinedTask", "Task"]
