"""Records a module with `torch.export`, for any number of rows and perhaps any length."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from typing import Any

import torch
from torch import fx, nn
from torch.export import Dim, ExportedProgram

from pouw_ray.errors import InputError

_NORMS = (
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.BatchNorm3d,
    nn.SyncBatchNorm,
    nn.InstanceNorm1d,
    nn.InstanceNorm2d,
)


def export_module(module: nn.Module, example: torch.Tensor, has_length: bool) -> ExportedProgram:
    """The result writes in place only where nobody can see the old value afterwards."""
    varying = {0: Dim.AUTO, example.ndim - 1: Dim.AUTO} if has_length else {0: Dim.AUTO}
    try:
        with _training(module), torch.enable_grad(), quiet():
            program = torch.export.export(module, (example,), dynamic_shapes=(varying,), strict=False)
            if _writes_through_alias(program):
                program = program.run_decompositions({})
    except InputError:
        raise
    # The module's own code runs here, and may raise anything.
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"torch.export cannot record the model: {reason}") from error
    return program


@contextmanager
def _training(module: nn.Module) -> Iterator[None]:
    """Dropout is on. Norms keep their running statistics fixed, since those are in no miner's state."""
    modes = {each: each.training for each in module.modules()}
    try:
        for each in modes:
            each.training = not isinstance(each, _NORMS)
        yield
    finally:
        for each, was_training in modes.items():
            each.training = was_training


@contextmanager
def quiet() -> Iterator[None]:
    """PyTorch prints whole programs when it fails to trace, and warns of its internals when it succeeds."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            yield
    finally:
        logging.disable(disabled)


def _writes_through_alias(program: ExportedProgram) -> bool:
    """Whether some call changes memory that is read later under an older name, as `y[:, 0] = 1` does.

    Rewriting those takes PyTorch as long as the export, so the common `x += y` is left as it is.
    """
    signature = program.graph_signature
    saved = signature.inputs_to_buffers | signature.inputs_to_parameters
    places = {node: place for place, node in enumerate(program.graph.nodes)}
    aliases: dict[fx.Node, list[fx.Node]] = {}
    found = False
    for node in program.graph.nodes:
        source = _aliased_input(node)
        aliases[node] = older = [] if source is None else aliases[source]
        if older and _schema(node) and _schema(node).is_mutable:
            if older[0].name in saved:
                raise InputError(
                    f"the model changes {saved[older[0].name]} as it runs, which a graph cannot do"
                )
            readers = (user for each in older for user in each.users if "sym_size" not in str(user.target))
            found |= any(places[user] > places[node] for user in readers)
        older.append(node)
    return found


def _schema(node: fx.Node) -> Any:
    return getattr(node.target, "_schema", None)


def _aliased_input(node: fx.Node) -> fx.Node | None:
    """The input whose memory the result may share."""
    schema, first = _schema(node), node.args[0] if node.args else None
    if not isinstance(first, fx.Node):
        return None
    if schema is None:
        # One part of a split.
        return first if _aliased_input(first) is not None else None
    return first if schema.arguments[0].alias_info else None
