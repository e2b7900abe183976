"""Operations that normalise. Each could be written in smaller ones, at several more passes over memory."""

from typing import Annotated

from msgspec import Meta

from chain.work.backends import Backend
from chain.work.graph.operations.base import (
    Arrays,
    Call,
    Cost,
    Operation,
    TensorType,
    Types,
    expect,
    expect_floats,
    pass_over,
    sum_to_shape,
)
from chain.work.graph.operations.reductions import as_matrix
from chain.work.graph.sizes import Bounds, count_elements
from chain.work.numerics.arrays import Array

Epsilon = Annotated[float, Meta(ge=0, le=1)]


class RowNorm(Operation, frozen=True):
    """The base of the norms over the last axis. The inputs after the first are its weights."""

    epsilon: Epsilon

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        x, *affine = inputs
        expect_floats(inputs)
        expect(all(each.shape == x.shape[-1:] for each in affine), "its weights must match the last axis")
        return TensorType("float32", x.shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        rows = count_elements(output.shape[:-1])
        return pass_over(output.elements, 3, output.elements + rows + output.shape[-1])


class LayerNorm(RowNorm, frozen=True, tag="layer_norm"):
    """Takes [..., n], then perhaps a weight [n], and then perhaps a bias [n]."""

    arity = (1, 3)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        x, (weight, bias) = inputs[0], (*inputs, None, None)[1:3]
        y, normalized, inverse_std = call.backend.layer_norm(as_matrix(x), weight, bias, self.epsilon)
        call.saved = normalized, inverse_std, weight
        return y.reshape(x.shape)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, rows, needs = call.backend, as_matrix(gradient), (*call.needs, False, False)
        return (
            backend.layer_norm_gradient(rows, *call.saved).reshape(gradient.shape) if needs[0] else None,
            backend.sum_first(rows * call.saved[0]) if needs[1] else None,
            backend.sum_first(rows) if needs[2] else None,
        )


class RmsNorm(RowNorm, frozen=True, tag="rms_norm"):
    """Divides [..., n] by its root mean square, and then perhaps multiplies it by a weight [n]."""

    arity = (1, 2)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        x, weight = inputs[0], (*inputs, None)[1]
        inverse = call.backend.unary("rsqrt", _mean_last(call.backend, x * x) + self.epsilon)
        normalized = x * inverse
        call.saved = normalized, inverse, weight
        return normalized if weight is None else normalized * weight

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (normalized, inverse, weight) = call.backend, call.saved
        results = [None, backend.sum_first(as_matrix(gradient * normalized)) if any(call.needs[1:]) else None]
        if call.needs[0]:
            slopes = gradient if weight is None else gradient * weight
            share = normalized * (_mean_last(backend, slopes * normalized) * -1.0)
            share += slopes
            share *= inverse
            results[0] = share
        return results


class BatchNorm(Operation, frozen=True, tag="batch_norm"):
    """Takes [rows, channels, ...], and each channel's mean, variance, weight and bias.

    The statistics are inputs like any other, and nothing here updates them.
    """

    epsilon: Epsilon

    arity = (5, 5)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        x, *others = inputs
        expect_floats(inputs)
        expect(all(each.shape == x.shape[1:2] for each in others), "it needs one of each for every channel")
        return TensorType("float32", x.shape)

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        x, mean, variance, weight, _ = inputs
        kept = x.kept_elements * (variance.needs_gradient or weight.needs_gradient) + mean.elements * 4
        return pass_over(output.elements, 2, kept)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        x = inputs[0]
        mean, variance, weight, bias = (each.reshape(-1, *[1] * (x.ndim - 2)) for each in inputs[1:])
        inverse_std = call.backend.unary("rsqrt", variance + self.epsilon)
        gain = weight * inverse_std
        call.saved = x if call.needs[2] or call.needs[3] else None, mean, inverse_std, gain
        y = x * gain
        y += bias - mean * gain
        return y

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, needs, (x, mean, inverse_std, gain) = call.backend, call.needs, call.saved
        results = [None] * 4
        if needs[1] or needs[4]:
            results[3] = sum_to_shape(backend, gradient, gain.shape)
            results[0] = results[3] * gain * -1.0
        if x is not None:
            results[2] = sum_to_shape(backend, (x - mean) * gradient, gain.shape) * inverse_std
            results[1] = results[2] * gain * inverse_std * -0.5
        return [
            gradient * gain if needs[0] else None,
            *(None if each is None else each.reshape(-1) for each in results),
        ]


def _mean_last(backend: Backend, x: Array) -> Array:
    return backend.sum_last(x)[..., None] * (1 / x.shape[-1])
