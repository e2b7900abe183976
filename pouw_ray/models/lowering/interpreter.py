"""Walks the calls that `torch.export` recorded, and rewrites each one that the output needs."""

import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import fx
from torch._decomp import core_aten_decompositions, get_decompositions
from torch.func import functionalize
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from chain.errors import Invalid
from chain.work import Polynomial
from pouw_ray.errors import InputError
from pouw_ray.models.lowering.builder import GraphBuilder
from pouw_ray.models.lowering.exporting import innermost_module, is_in_place, is_random, name_place, quiet
from pouw_ray.models.lowering.idioms import shorten_last_marked
from pouw_ray.models.lowering.rules import Site, find_rule
from pouw_ray.models.lowering.rules.indexing import last_marked
from pouw_ray.models.lowering.symbols import SizeReader
from pouw_ray.models.lowering.values import UnsupportedError, Value, from_tensor, graph_dtype

_SYMBOLIC = (torch.SymInt, torch.SymFloat, torch.SymBool)
# Decompositions may lead back to where they began.
_MAX_DEPTH = 6


class Interpreter:
    """While it runs, a tensor is a `Value` of the graph, or a real tensor if it is a constant."""

    def __init__(self, builder: GraphBuilder, symbols: dict[Any, Polynomial]) -> None:
        self._builder, self._size = builder, SizeReader(symbols, builder).read
        self._constants: dict[torch.Tensor, Value] = {}
        # Greater than 0 inside a decomposition.
        self._depth = 0

    def run(self, module: Any, arguments: Sequence[Any]) -> Any:
        nodes = list(module.graph.nodes)
        for node in nodes:
            shorten_last_marked(node)
        results = dict(zip((node for node in nodes if node.op == "placeholder"), arguments, strict=True))
        needed = _find_needed(nodes)
        for node in nodes:
            if node.op == "get_attr":
                results[node] = operator.attrgetter(node.target)(module)
            elif node.op == "call_function" and node in needed:
                try:
                    results[node] = self._call(node, results)
                except (UnsupportedError, Invalid) as error:
                    if self._depth:
                        raise
                    raise InputError(_explain(node, error)) from None
        return fx.node.map_arg(nodes[-1].args[0], results.__getitem__)

    def to_value(self, tensor: Value | torch.Tensor) -> Value:
        if isinstance(tensor, Value):
            return tensor
        if tensor not in self._constants:
            self._constants[tensor] = from_tensor(self._builder, tensor)
        return self._constants[tensor]

    def _call(self, node: fx.Node, results: dict[fx.Node, Any]) -> Any:
        target: Any = node.target
        if isinstance(node.meta.get("val"), _SYMBOLIC):
            return self._size(node.meta["val"])
        args: Any = fx.node.map_arg(node.args, results.__getitem__)
        kwargs: Any = fx.node.map_arg(node.kwargs, results.__getitem__)
        if target is operator.getitem:
            return args[0][args[1]]
        if target is torch.ops.higher_order.wrap_with_set_grad_enabled:
            outputs = self.run(args[1], args[2:])
            return outputs if args[0] else tree_map_only(Value, _stop_gradient, outputs)
        if target is torch.ops.higher_order.wrap_with_autocast:
            return self.run(args[4], args[5:])
        if target is last_marked:
            return last_marked(*map(self.to_value, args))
        if not hasattr(target, "_schema"):
            raise UnsupportedError
        target = _out_of_place(target)
        is_constant = not any(
            isinstance(each, Value | Polynomial) for each in tree_flatten((args, kwargs))[0]
        )
        if is_constant and not is_random(target):
            return target(*args, **kwargs)
        expected = node.meta["val"]
        if isinstance(expected, torch.Tensor) and 0 in map(self._size, expected.shape):
            return torch.empty(0)
        return self._rewrite(node, target, args, kwargs)

    def _rewrite(self, node: fx.Node, target: Any, args: Any, kwargs: Any) -> Any:
        rule = find_rule(target)
        if rule is None:
            return self._decompose(node, target, args, kwargs)
        if any(isinstance(each, torch.Tensor) and not each.numel() for each in args):
            raise UnsupportedError("on an empty tensor")
        positional, options = tree_map_only(torch.Tensor, self._to_operand, _bind(target, args, kwargs))
        expected = node.meta["val"]
        parts = list(expected) if isinstance(expected, list | tuple) else [expected]
        shapes = [tuple(map(self._size, each.shape)) for each in parts]
        result = rule(Site(self._builder, shapes, graph_dtype(parts[0].dtype), options), *positional)
        # Rules may leave the final shape and type to this step, and omit results that are rarely read.
        results = [
            value.reshape(*shape).cast(graph_dtype(part.dtype))
            for value, shape, part in zip(
                result if isinstance(result, list) else [result], shapes, parts, strict=False
            )
        ]
        if any(
            user.target is operator.getitem and user.users and user.args[1] not in range(len(results))
            for user in node.users
        ):
            raise UnsupportedError("for more than its first result")
        return results if isinstance(expected, list | tuple) else results[0]

    def _to_operand(self, tensor: torch.Tensor) -> Value | None:
        return self.to_value(tensor) if tensor.numel() else None

    def _decompose(self, node: fx.Node, target: Any, args: Any, kwargs: Any) -> Any:
        """Traces PyTorch's own account of the operator in simpler ones, and runs that."""
        examples, layout = tree_flatten(
            fx.node.map_arg((node.args, node.kwargs), lambda each: each.meta["val"])
        )
        places = [
            place for place, each in enumerate(examples) if isinstance(each, (torch.Tensor, *_SYMBOLIC))
        ]

        def call(*traced: Any) -> Any:
            replaced = dict(zip(places, traced, strict=True))
            args, kwargs = tree_unflatten([replaced.get(*each) for each in enumerate(examples)], layout)
            return target(*args, **kwargs)

        try:
            with quiet(), torch.no_grad():
                # One tensor given twice would be traced as one input.
                inputs = tree_map_only(torch.Tensor, torch.Tensor.detach, [examples[each] for each in places])
                parts = make_fx(call, _decompositions(), tracing_mode="symbolic")(*inputs)
                if any(map(is_in_place, parts.graph.nodes)):
                    # It may write through a view, as circular padding does.
                    parts = make_fx(functionalize(parts), _decompositions(), tracing_mode="symbolic")(*inputs)
        except Exception as error:
            raise UnsupportedError from error
        if self._depth == _MAX_DEPTH or any(each.target is target for each in parts.graph.nodes):
            raise UnsupportedError
        self._depth += 1
        try:
            operands = tree_flatten((args, kwargs))[0]
            return self.run(parts, [operands[place] for place in places])
        finally:
            self._depth -= 1


def _stop_gradient(value: Value) -> Value:
    return value.apply("stop_gradient").reshape(*value.shape)


def _find_needed(nodes: list[fx.Node]) -> set[fx.Node]:
    """What the output depends on. A size is known from its expression, and depends on nothing."""
    needed = {nodes[-1]}
    for node in reversed(nodes):
        if node in needed and not isinstance(node.meta.get("val"), _SYMBOLIC):
            needed.update(node.all_input_nodes)
    return needed


def _out_of_place(target: Any) -> Any:
    """`add` for `add_`, and `__and__` for `__iand__`."""
    if not target._schema.is_mutable:
        return target
    name, overload = target.__name__.split(".")
    name = name.replace("__i", "__") if name.startswith("__i") else name.removesuffix("_")
    found = getattr(getattr(torch.ops.aten, name, None), overload, None)
    if found is None or found._schema.is_mutable:
        raise UnsupportedError
    return found


def _bind(target: Any, args: Any, kwargs: Any) -> tuple[list[Any], dict[str, Any]]:
    """All the positional arguments and all the keyword-only ones, with defaults filled in."""
    positional, options = list(args), {}
    for argument in target._schema.arguments[len(args) :]:
        value = kwargs.get(argument.name, argument.default_value)
        if argument.kwarg_only:
            options[argument.name] = value
        else:
            positional.append(value)
    return positional, options


@cache
def _decompositions() -> dict[Any, Any]:
    aten = torch.ops.aten
    more = [aten.elu, aten.native_group_norm, aten.reflection_pad1d, aten.reflection_pad2d]
    table = {**core_aten_decompositions(), **get_decompositions(more)}
    return {target: function for target, function in table.items() if find_rule(target) is None}


def _explain(node: fx.Node, error: Exception) -> str:
    place = name_place(*innermost_module(node))
    name = getattr(node.target, "__name__", str(node.target)).partition(".")[0]
    detail = f": {error.detail}" if isinstance(error, Invalid) else f" {error}".rstrip()
    return f"the model calls {name} in {place}, and a graph cannot do that{detail}"
