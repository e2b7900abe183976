"""Whether a graph computes what its published model does. The right weights alone might be wired wrongly."""

from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from numpy.typing import NDArray

from chain.work import GraphExecutor, ReadWeight, choose_backend_for, measure_lengths
from pouw_ray.pretrained.auto_model import RowsToLogits, hush_transformers, load_model
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.provenance import Seeded
from pouw_ray.pretrained.tuned import TunedModel

_ROWS = 4


def measure_disagreement(
    tuned: TunedModel, published: PublishedModel, read_weight: ReadWeight, features: NDArray[Any]
) -> float | None:
    """How far the untrained graph's outputs on a few rows are from transformers', as a share of their size.

    None if this release of transformers names the new weights differently, and so cannot draw the same.
    """
    provenance, config = tuned.provenance, tuned.model.config
    if provenance.preprocessing is None:
        return None
    model, seeded = load_model(published, provenance.preprocessing, provenance.seed)
    new = [it.names[0] for it in provenance.weights if it.names and isinstance(it.source, Seeded)]
    if not {name for name in new if ".lora_" not in name} <= set(seeded):
        return None
    # With every product wide, since the rounding of narrow ones would hide a small difference.
    nodes = tuple(node.replace(**dict.fromkeys(node.precision_fields, True)) for node in tuned.graph.nodes)
    executor = GraphExecutor(
        replace(tuned.graph, nodes=nodes), read_weight, choose_backend_for(config, _ROWS)
    )
    wrapper = RowsToLogits(model, provenance.preprocessing, provenance.target_units)
    offset = provenance.target_units.offset if provenance.target_units else 0.0
    errors, sizes = [], []
    for whole in features[:: max(len(features) // _ROWS, 1)][:_ROWS, None]:
        length = max(measure_lengths(whole)[0], tuned.graph.input.min_length) if config.has_tokens else None
        row = np.ascontiguousarray(whole[..., :length])
        with torch.no_grad(), hush_transformers():
            expected = wrapper(torch.tensor(row)).numpy()
        errors.append(np.linalg.norm(executor.backend.download(executor.forward(row, None)[0]) - expected))
        sizes.append(np.linalg.norm(expected - offset))
    return float(np.linalg.norm(errors) / max(float(np.linalg.norm(sizes)), 1e-3, 1e-4 * abs(offset)))
