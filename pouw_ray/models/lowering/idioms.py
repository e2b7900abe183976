"""A run of calls whose steps have sizes that depend on the data, although its result has not."""

from typing import Any

import torch

from pouw_ray.models.lowering.rules.indexing import last_marked

_ATEN = torch.ops.aten


def shorten_last_marked(node: Any) -> None:
    """Finds `x[mask].view(rows, -1, width)[:, -1]`, by which some classifiers read each text's end mark."""
    if node.target is not _ATEN.select.int or node.args[1:] != (1, -1):
        return
    view = node.args[0]
    if view.target is _ATEN.slice.Tensor and view.args[1:] == (0, 0, torch.iinfo(torch.int64).max):
        view = view.args[0]
    if view.target is not _ATEN.view.default or view.args[0].target is not _ATEN.index.Tensor:
        return
    x, (mask, *others) = view.args[0].args
    if mask is None or others or mask.meta["val"].dtype != torch.bool:
        return
    shape = x.meta["val"].shape
    # Comparing symbolic sizes themselves would add a guard to the program.
    if (len(shape), mask.meta["val"].ndim) == (3, 2) and str(node.meta["val"].shape) == str(shape[::2]):
        node.target, node.args = last_marked, (x, mask)
