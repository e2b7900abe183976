"""`lower`: from a module and an example of its input to a checked graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from numpy.typing import NDArray
from torch import nn
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind

from chain.errors import Invalid
from chain.work import LENGTH, ROWS, GraphInput, Polynomial, check_graph
from pouw_ray.errors import InputError
from pouw_ray.models.lowering.builder import GraphBuilder, LoweredModule, PendingWeight
from pouw_ray.models.lowering.exporting import export_module
from pouw_ray.models.lowering.interpreter import Interpreter
from pouw_ray.models.lowering.values import Value, value_of

__all__ = ["LoweredModule", "lower"]


def lower(
    module: nn.Module,
    example: NDArray[Any] | torch.Tensor,
    *,
    max_rows: int,
    max_length: int | None = None,
    group_of: Callable[[str], int] = lambda name: 0,
) -> LoweredModule:
    """The module as it trains, with every product wide. The module itself is left as it was.

    The module takes one tensor, like `example`, and returns one. Only the example's shape and type matter.
    Its first axis is the rows. With `max_length`, its last axis is the length, which may differ between
    batches. A parameter is trained if it requires a gradient, in the group that `group_of` gives its name.
    """
    traced = _example_to_trace(example, max_length)
    has_length = max_length is not None
    program = export_module(module, traced, has_length)
    features, symbols = _describe_input(program, traced, max_rows, max_length)
    try:
        lowered = _rewrite(program, module, features, symbols, group_of)
    except InputError:
        if features.min_length != 1 or features.max_length == 1:
            raise
        # A model that shifts its input by one place has nothing left of a length of 1.
        lowered = _rewrite(program, module, replace(features, min_length=2), symbols, group_of)
    if not any(weight.is_trained for weight in lowered.graph.weights):
        raise InputError("the model has nothing to train: its output uses no parameter with requires_grad")
    try:
        check_graph(lowered.graph)
    except Invalid as error:
        raise InputError(f"the network cannot train this model: {error.detail}") from None
    return lowered


def _rewrite(
    program: ExportedProgram,
    module: nn.Module,
    features: GraphInput,
    symbols: dict[Any, Polynomial],
    group_of: Callable[[str], int],
) -> LoweredModule:
    builder = GraphBuilder(features)
    interpreter = Interpreter(builder, symbols)
    outputs = interpreter.run(program.graph_module, _list_arguments(program, module, builder, group_of))
    outputs = outputs[len(outputs) - len(program.graph_signature.user_outputs) :]
    if len(outputs) != 1 or not isinstance(outputs[0], Value):
        raise InputError("the model must return one tensor that depends on its input, such as its logits")
    output = outputs[0].reshape(ROWS, 1) if outputs[0].shape == (ROWS,) else outputs[0]
    return builder.finish(output.number)


def _example_to_trace(example: NDArray[Any] | torch.Tensor, max_length: int | None) -> torch.Tensor:
    """`torch.export` takes an axis of 1 to be fixed, so the rows and the length are at least 2."""
    dtype = (
        example.dtype
        if isinstance(example, torch.Tensor)
        else torch.from_numpy(np.empty(0, example.dtype)).dtype
    )
    shape = [2, *example.shape[1:]]
    if max_length is not None:
        if len(shape) < 2:
            raise InputError(
                "an input with a length needs two axes or more, the rows first and the length last"
            )
        shape[-1] = max(2, min(shape[-1], max_length))
    return torch.ones(shape, dtype=torch.float32 if dtype.is_floating_point else dtype)


def _describe_input(
    program: ExportedProgram, traced: torch.Tensor, max_rows: int, max_length: int | None
) -> tuple[GraphInput, dict[Any, Polynomial]]:
    """The graph's input, and which of the program's symbols stand for the rows and the length."""
    (name,) = program.graph_signature.user_inputs
    rows, *shape = next(node for node in program.graph.nodes if node.name == name).meta["val"].shape
    symbol, _ = _check_varies(program, rows, max_rows, "number of rows")
    symbols, min_length = {symbol: ROWS}, 0
    if max_length is not None:
        symbol, min_length = _check_varies(program, shape.pop(), max_length, "length")
        if symbols.setdefault(symbol, LENGTH) is ROWS:
            raise InputError("the model works only when a batch has as many rows as its length")
    dtype: Any = (
        "float32" if traced.is_floating_point() else "uint8" if traced.dtype == torch.uint8 else "int32"
    )
    return GraphInput(dtype, tuple(shape), max_rows, min_length, max_length or 0), symbols


def _check_varies(program: ExportedProgram, size: Any, greatest: int, what: str) -> tuple[Any, int]:
    """The size's symbol, and the least value that the module allows."""
    if isinstance(size, int) or not size.node.expr.is_Symbol:
        raise InputError(f"the model works only for one {what}, and batches differ in it")
    allowed = program.range_constraints[size.node.expr]
    if allowed.upper < greatest:
        raise InputError(f"the model allows a {what} of at most {allowed.upper}, not {greatest}")
    # PyTorch assumes 2 or more of every size that varies, and its programs hold for 1 as well.
    return size.node.expr, int(allowed.lower) if allowed.lower > 2 else 1


def _list_arguments(
    program: ExportedProgram, module: nn.Module, builder: GraphBuilder, group_of: Callable[[str], int]
) -> list[Value | torch.Tensor]:
    """What stands for each input of the program.

    The floats of the `state_dict` stay weights even if frozen, and are never folded into other constants, so
    that an auditor can find each by its name in the published model.
    """
    state = module.state_dict(keep_vars=True)
    names: dict[torch.Tensor, list[str]] = {}
    for name, tensor in state.items():
        if isinstance(tensor, torch.Tensor) and tensor.is_floating_point() and tensor.numel():
            names.setdefault(tensor, []).append(name)
    weights = {}
    for tensor, keys in names.items():
        group = group_of(keys[0]) if tensor.requires_grad else None
        number = builder.add_weight(PendingWeight(tensor, tuple(keys), group))
        weights[tensor] = Value(builder, number, tuple(tensor.shape))
    tensors: dict[Any, Any] = {
        **program.constants,
        **dict(module.named_buffers(remove_duplicate=False)),
        **dict(module.named_parameters(remove_duplicate=False)),
    }
    arguments: list[Value | torch.Tensor] = []
    for spec in program.graph_signature.input_specs:
        if spec.kind == InputKind.USER_INPUT:
            arguments.append(value_of(builder, 0))
        else:
            tensor = tensors[spec.target]
            arguments.append(weights[tensor] if tensor in weights else tensor.detach())
    return arguments
