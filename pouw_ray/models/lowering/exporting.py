"""Records a module with `torch.export`, for any number of rows and perhaps any length."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stderr
from io import StringIO
from traceback import walk_tb
from typing import Any
from unittest.mock import patch

import torch
from torch import fx, nn
from torch.export import Dim, ExportedProgram
from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

from pouw_ray.errors import InputError
from pouw_ray.models.lowering.rules import find_rule


def export_module(module: nn.Module, example: torch.Tensor, has_length: bool) -> ExportedProgram:
    """The result writes in place only where nobody can see the old value afterwards.

    Dropout is on. Norms keep their running statistics fixed, since those are in no miner's state. One graph
    serves for training and inference, so a layer that draws any other noise, as stochastic depth does, is
    recorded as it runs in inference.
    """
    calm = {each for each in module.modules() if hasattr(each, "running_mean")}
    program = _export(module, example, has_length, calm)
    if noisy := _find_noisy(program, module):
        program = _export(module, example, has_length, calm | noisy)
    return program


def _export(
    module: nn.Module, example: torch.Tensor, has_length: bool, calm: set[nn.Module]
) -> ExportedProgram:
    varying = {0: Dim.AUTO, example.ndim - 1: Dim.AUTO} if has_length else {0: Dim.AUTO}
    try:
        with _training(module, calm), _masks_unread(), torch.enable_grad(), quiet():
            program = torch.export.export(module, (example,), dynamic_shapes=(varying,), strict=False)
            return program.run_decompositions({}) if _writes_through_alias(program) else program
    except InputError:
        raise
    except GuardOnDataDependentSymNode as error:
        place = _find_place(error, module)
        raise InputError(
            f"the model branches on a tensor's values in {place}, and a graph cannot do that"
        ) from error
    # The module's own code runs here, and may raise anything.
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(
            f"torch.export cannot record the model, in {_find_place(error, module)}: {reason}"
        ) from error


def name_place(path: str, kind: str) -> str:
    return f"{path} ({kind})" if path else "its own forward method"


def _find_place(error: Exception, module: nn.Module) -> str:
    """The innermost submodule that was running."""
    places = {id(each): name_place(path, type(each).__name__) for path, each in module.named_modules()}
    running = [id(module), *(id(frame.f_locals.get("self")) for frame, _ in walk_tb(error.__traceback__))]
    return next(places[each] for each in reversed(running) if each in places)


def innermost_module(node: fx.Node) -> tuple[str, str]:
    """The path and the class's name of the submodule that made the call."""
    path, kind = list((node.meta.get("nn_module_stack") or {"": ("", "")}).values())[-1]
    return path, kind.rpartition(".")[2]


def is_random(target: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(target, "tags", ())


def _find_noisy(program: ExportedProgram, module: nn.Module) -> set[nn.Module]:
    draws = [
        node
        for node in program.graph.nodes
        if node.users and is_random(node.target) and not find_rule(node.target)
    ]
    paths = {innermost_module(node)[0] for node in draws}
    return {each for path, each in module.named_modules(remove_duplicate=False) if path in paths}


@contextmanager
def _training(module: nn.Module, calm: set[nn.Module]) -> Iterator[None]:
    modes = {each: each.training for each in module.modules()}
    try:
        for each in modes:
            each.training = each not in calm
        yield
    finally:
        for each, was_training in modes.items():
            each.training = was_training


def _masks_unread() -> AbstractContextManager[object]:
    """PyTorch's transformers read a mask's values to pick a faster kernel, and tracing has no values."""
    return patch.object(
        nn.modules.transformer,
        "_detect_is_causal_mask",
        lambda mask, is_causal=None, size=None: bool(is_causal),
    )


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
        if older and is_in_place(node):
            if older[0].name in saved:
                raise InputError(
                    f"the model changes {saved[older[0].name]} as it runs, which a graph cannot do"
                )
            readers = (user for each in older for user in each.users if "sym_size" not in str(user.target))
            found |= any(places[user] > places[node] for user in readers)
        older.append(node)
    return found


def is_in_place(node: fx.Node) -> bool:
    return bool(_schema(node) and _schema(node).is_mutable)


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
