"""The part of an audit that ties a graph to the published model. The client made the graph, and may lie."""

from typing import Any

import torch
from numpy.typing import NDArray

from chain.crypto.hashes import hash_bulk
from chain.work import ReadWeight
from pouw_ray.errors import InputError
from pouw_ray.pretrained import lora
from pouw_ray.pretrained.auto_model import RowsToLogits, load_model
from pouw_ray.pretrained.comparison import Comparison, widen
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.provenance import Seeded
from pouw_ray.pretrained.torch_forms import load_training
from pouw_ray.pretrained.tuned import TunedModel
from pouw_ray.result.audit_failure import AuditFailed, expect

# Of the outputs' size. Rounding to 16 bits makes them differ by far less.
_MOST_DISAGREEMENT = 0.05
# Narrow products round coarsely. This catches a graph that is another model only when it is rounded.
_MOST_ROUNDED_DISAGREEMENT = 0.5
_ADAPTER_ENDINGS = (f".{lora.DOWN}", f".{lora.UP}")


def check_graph_is_model(
    tuned: TunedModel, published: PublishedModel, read_weight: ReadWeight, features: NDArray[Any]
) -> dict[str, float]:
    """Returns how far the graph's outputs are from transformers', before training and after."""
    provenance, preprocessing = tuned.provenance, tuned.provenance.preprocessing
    if preprocessing is None:
        raise AuditFailed(f"the result does not say how {published.name} takes its rows")
    model, _ = load_model(published, preprocessing, provenance.seed)
    comparison, wide = Comparison(tuned, read_weight, features), widen(tuned.graph)
    first = RowsToLogits(model, preprocessing, provenance.target_units)
    lacking = comparison.find_used(first, _match_weights(tuned, model, published.name))
    expect(lacking is None, f"the task's graph lacks the weight {lacking}, which {published.name} uses")
    _check_adapters(tuned, model)

    def compare(found: list[NDArray[Any]], expected: list[NDArray[Any]], most: float, finding: str) -> float:
        share = comparison.measure_disagreement(found, expected)
        expect(share <= most, f"{finding}: their outputs differ by {share:.1%}, and {most:.0%} is allowed")
        return share

    finding = f"the task's graph is not {published.name}"
    before = compare(
        comparison.run_graph(wide, False), comparison.run_model(first), _MOST_DISAGREEMENT, finding
    )
    # An export has the target's units in its last layer.
    exported = comparison.run_model(RowsToLogits(_load_training(tuned, model), preprocessing, None))
    finding = "the trained graph is not the model that an export holds"
    after = rounded = compare(comparison.run_graph(wide, True), exported, _MOST_DISAGREEMENT, finding)
    if wide != tuned.graph:
        found = comparison.run_graph(tuned.graph, True)
        rounded = compare(found, exported, _MOST_ROUNDED_DISAGREEMENT, f"with its narrow products, {finding}")
    return {"graph_disagreement": before, "trained_disagreement": after, "rounded_disagreement": rounded}


def _match_weights(tuned: TunedModel, model: Any, title: str) -> dict[str, torch.Tensor]:
    """Each named weight must start as the model's tensor of that name. Returns those that the graph lacks."""
    state = model.state_dict(keep_vars=True)
    left = {tensor: name for name, tensor in state.items() if tensor.is_floating_point() and tensor.numel()}
    for weight, origin in tuned.origins:
        if all(name.endswith(_ADAPTER_ENDINGS) for name in origin.names):
            continue
        for name in origin.names:
            expect(
                name in state,
                f"{title} has no weight {name}, unless in the release of transformers that trained it",
            )
        name, tensor = origin.names[0], state[origin.names[0]]
        is_one = left.pop(tensor, None) is not None and all(state[it] is tensor for it in origin.names)
        expect(is_one, f"the task's graph does not hold {name} as one weight of its own, as {title} does")
        digest = hash_bulk(tensor.detach().numpy().astype("<f4", copy=False).tobytes())
        is_same = (weight.hash, weight.shape) == (digest, tuple(tensor.shape) or (1,))
        expect(is_same, f"the weight {name} in the task's graph is not the one that {title} starts with")
    return {name: tensor for tensor, name in left.items()}


def _check_adapters(tuned: TunedModel, model: Any) -> None:
    """Only `alpha` is left to the comparison of outputs."""
    adapters, layers, adapted = tuned.provenance.adapters, dict(model.named_modules()), set()
    for weight, origin in tuned.origins:
        for name in (it for it in origin.names if it.endswith(_ADAPTER_ENDINGS)):
            layer, _, part = name.rpartition(".")
            expect(layer in layers, f"the adapter {name} belongs to no layer of the base model")
            is_new = isinstance(origin.source, Seeded) if part == lora.DOWN else origin.source == Seeded()
            expect(is_new and weight.is_trained, f"the adapter {name} does not start as a new one")
            ranks = weight.shape[:1] if part == lora.DOWN else weight.shape[1:2]
            is_described = (
                adapters is not None
                and ranks == (adapters.rank,)
                and (
                    name != origin.names[0]
                    or (layer in adapters.transposed) == lora.is_transposed(layers[layer])
                )
            )
            expect(is_described, f"the adapter {name} has another form than the result says")
            adapted.add(layer)
    expect(adapters is None or bool(adapted), "the result names adapters, and its graph has none")


def _load_training(tuned: TunedModel, model: Any) -> Any:
    try:
        return load_training(tuned, model)
    except InputError as error:
        raise AuditFailed(f"the trained weights do not fit the base model: {error}") from None
