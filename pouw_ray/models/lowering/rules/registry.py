"""The table of rules.

A rule takes a `Site` and then the operator's positional arguments, with tensors as `Value`s, and an empty
tensor in a list as None. It returns a `Value`, or a list of them. The caller reshapes and casts the result to
what PyTorch's would be.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from chain.work import DataType, Shape
from pouw_ray.models.lowering.builder import GraphBuilder
from pouw_ray.models.lowering.values import Value

Rule = Callable[..., Value | list[Value]]
R = TypeVar("R", bound=Rule)

_RULES: dict[str, Rule] = {}


class Site(NamedTuple):
    """One call of an operator: what it must give, and its keyword-only arguments."""

    builder: GraphBuilder
    shapes: list[Shape]
    dtype: DataType
    options: dict[str, Any]

    @property
    def shape(self) -> Shape:
        return self.shapes[0]


def rule(names: str) -> Callable[[R], R]:
    """Registers a rule under names such as `add`, for all overloads, or `max.dim`, for one."""

    def register(function: R) -> R:
        _RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register


def find_rule(target: Any) -> Rule | None:
    if getattr(target, "namespace", None) != "aten":
        return None
    return _RULES.get(target.__name__) or _RULES.get(target.__name__.partition(".")[0])
