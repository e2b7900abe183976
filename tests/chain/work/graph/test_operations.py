"""Each operation by itself, over generated shapes."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from chain.work import OPERATIONS, Backend, TensorType
from chain.work.graph.operations.base import Call, PassContext
from chain.work.graph.sizes import Bounds
from tests.chain.work.graph.cases import CASES
from tests.chain.work.graph.unrounded import UnroundedBackend

generated = settings(
    max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def test_every_operation_has_a_case():
    assert {name.split()[0] for name in CASES} == set(OPERATIONS)


@pytest.mark.parametrize("name", CASES)
@generated
@given(data=st.data())
def test_an_operation_matches_torch_and_gives_the_same_bits_everywhere(name, backends, data):
    inputs, attributes, in_torch = CASES[name](data.draw)
    random = np.random.default_rng(0)
    inputs = [make_input(each, random, data.draw) for each in inputs]
    node = OPERATIONS[name.split()[0]](tuple(range(len(inputs))), **attributes)
    inferred = node.infer(Bounds(1, 0, 0), [TensorType(each.dtype.name, each.shape) for each in inputs])
    passes = node.passes_gradient and inferred.dtype == "float32"
    needs = [passes and each.dtype == np.float32 and data.draw(st.integers(0, 3)) < 3 for each in inputs]
    slopes = make_input(inferred.shape, random, data.draw)
    run = partial(run_node, node, inputs, needs, slopes)

    found = run(UnroundedBackend())
    assert (found[0].dtype.name, found[0].shape) == inferred[:2]
    for ours, theirs in zip(found, run_torch(in_torch, node, inputs, needs, slopes), strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)

    reference = run(backends[0])
    tolerance = 0.002 if all(getattr(node, each) for each in node.precision_fields) else 0.1
    for rounded, exact in zip(reference, found, strict=True) if node.precision_fields else ():
        assert np.linalg.norm(rounded - exact) <= tolerance * max(np.linalg.norm(exact), 5)
    for backend in backends[1:]:
        assert list(map(describe, run(backend))) == list(map(describe, reference)), type(backend).__name__


def make_input(shape, random, draw):
    """Read-only, since other nodes may share it, and with its axes in any order in memory."""
    x = shape if isinstance(shape, np.ndarray) else random.normal(size=shape).astype(np.float32)
    order = draw(st.permutations(range(x.ndim)))
    x = x.transpose(order).copy().transpose(np.argsort(order))
    x.flags.writeable = False
    return x


def describe(x):
    return x.dtype, x.shape, x.tobytes()


def make_call(backend, needs):
    return Call(PassContext(backend, 1, 0, b"noise", {}), 1, needs, [None] * len(needs))


def run_node(node, inputs, needs, slopes, backend):
    """The output, and the gradients that are needed."""
    call = make_call(backend, needs)
    with np.errstate(all="ignore"):
        results = [node.forward(call, [backend.upload(each) for each in inputs])]
        if any(needs):
            shares = node.backward(call, backend.upload(slopes))
            results += [shares[place] for place, is_needed in enumerate(needs) if is_needed]
    return [backend.download(each) for each in results]


def run_torch(function, node, inputs, needs, slopes):
    def keep(shape):
        return torch.tensor(make_call(Backend(), ()).drop_out(np.ones(shape, np.float32), node.rate)).double()

    wider = {"float32": torch.float64, "int32": torch.int64, "bool": torch.bool}
    tensors = [
        torch.tensor(each, dtype=wider[each.dtype.name], requires_grad=is_needed)
        for each, is_needed in zip(inputs, needs, strict=True)
    ]
    output = function(*tensors, **{"keep": keep} if hasattr(node, "rate") else {})
    if any(needs):
        output.backward(torch.tensor(slopes).double())
    return [output.detach().numpy(), *(each.grad.numpy() for each in tensors if each.requires_grad)]
