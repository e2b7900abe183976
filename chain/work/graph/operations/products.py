"""Operations that multiply matrices. Each product is narrow (8 bits) or wide (16 bits).

The choice covers the product itself and the two products that give its operands' gradients.
"""

from typing import Annotated

from msgspec import Meta

from chain.work.graph.operations.base import (
    CALL_COST,
    ELEMENT_COST,
    Arrays,
    Call,
    Cost,
    DropoutRate,
    Operation,
    TensorType,
    Types,
    broadcast,
    expect,
    expect_floats,
    expect_tensor,
    pass_over,
    sum_to_shape,
)
from chain.work.graph.operations.reductions import as_matrix
from chain.work.graph.sizes import Bounds, Size, count_elements
from chain.work.numerics.arrays import Array

# Kernels pad each side of a matrix to a multiple of this at most, so a thin matrix costs more than it seems.
PADDING = 32


def product_cost(count: Size, m: Size, k: Size, n: Size, wide: bool, gradients: int) -> Cost:
    """Of `count` products of [m, k] by [k, n], where `gradients` of the two operands need one."""
    m, k, n = _padded(m), _padded(k), _padded(n)
    area = m * k
    elements = (area + (m + k) * n) * count
    work = area * (n * count * (2 if wide else 1)) + elements * ELEMENT_COST + 4 * CALL_COST
    return Cost(work, work * gradients, scratch=elements * 3)


def prepared_elements(weight: TensorType, k: Size, n: Size) -> Size:
    """What a frozen [k, n] takes once it is quantized both ways round, at two bytes for each element."""
    return _padded(k) * _padded(n) if weight.is_weight and not weight.needs_gradient else 0


def _padded(extent: Size) -> Size:
    return extent + (-extent % PADDING if isinstance(extent, int) else PADDING)


class Linear(Operation, frozen=True, tag="linear"):
    """Takes [..., k], a matrix [n, k] and perhaps a bias [n], and gives [..., n]."""

    wide: bool
    # The matrix is [k, n] instead.
    transposed: bool = False

    arity = (2, 3)
    precision_fields = ("wide",)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        x, matrix, *bias = inputs
        expect_floats(inputs)
        expect(len(matrix.shape) == 2, "its second input must be a matrix")
        k, n = matrix.shape if self.transposed else matrix.shape[::-1]
        expect(x.shape[-1] == k and all(each.shape == (n,) for each in bias), "its shapes do not match")
        return TensorType("float32", (*x.shape[:-1], n))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        x, matrix, k, n = inputs[0], inputs[1], inputs[0].shape[-1], output.shape[-1]
        gradients = x.needs_gradient + matrix.needs_gradient
        return product_cost(1, count_elements(x.shape[:-1]), k, n, self.wide, gradients)._replace(
            kept=x.kept_elements * matrix.needs_gradient + matrix.kept_elements,
            cached=prepared_elements(matrix, k, n),
        )

    def forward(self, call: Call, inputs: Arrays) -> Array:
        x, matrix, bias = inputs[0], inputs[1], (*inputs, None)[2]
        rows = as_matrix(x)
        call.saved = rows if call.needs[1] else None, matrix, x.shape
        right = self._oriented(call, matrix, flip=not self.transposed)
        return call.backend.matmul(rows, right, self.wide, bias=bias).reshape(*x.shape[:-1], -1)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, (rows, matrix, shape), gradient = call.backend, call.saved, as_matrix(gradient)
        results = [None, None, None]
        if call.needs[0]:
            right = self._oriented(call, matrix, flip=self.transposed)
            results[0] = backend.matmul(gradient, right, self.wide).reshape(shape)
        if call.needs[1]:
            a, b = (rows, gradient) if self.transposed else (gradient, rows)
            results[1] = backend.matmul(a.T, b, self.wide)
        if any(call.needs[2:]):
            results[2] = backend.sum_first(gradient)
        return results

    def _oriented(self, call: Call, matrix: Array, flip: bool) -> Array:
        return call.right_operand(1, flip, self.wide, lambda: matrix.T if flip else matrix)


class MatMul(Operation, frozen=True, tag="matmul"):
    """From [..., m, k] and [..., k, n], with the same leading axes, to [..., m, n]."""

    wide: bool

    arity = (2, 2)
    precision_fields = ("wide",)

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        a, b = (each.shape for each in inputs)
        expect_floats(inputs)
        expect(len(a) == len(b) >= 2 and a[:-2] == b[:-2] and a[-1] == b[-2], "its shapes do not match")
        return TensorType("float32", (*a[:-1], b[-1]))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        a, b = inputs
        count, gradients = count_elements(a.shape[:-2]), a.needs_gradient + b.needs_gradient
        cost = product_cost(count, a.shape[-2], a.shape[-1], b.shape[-1], self.wide, gradients)
        return cost._replace(kept=a.kept_elements * b.needs_gradient + b.kept_elements * a.needs_gradient)

    def forward(self, call: Call, inputs: Arrays) -> Array:
        a, b = inputs
        call.saved = a if call.needs[1] else None, b if call.needs[0] else None
        return call.backend.matmul(a, b, self.wide)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        a, b = call.saved
        return (
            call.backend.matmul(gradient, b.mT, self.wide) if call.needs[0] else None,
            call.backend.matmul(a.mT, gradient, self.wide) if call.needs[1] else None,
        )


class Attention(Operation, frozen=True, tag="attention"):
    """dropout(softmax(queries @ keys.T * scale + mask)) @ values.

    Queries are [..., m, d], keys [..., n, d] and values [..., n, e]. The mask is optional, broadcasts to
    [..., m, n], and holds minus infinity where a query may not look.
    """

    scale: Annotated[float, Meta(ge=0, le=1 << 20)]
    rate: DropoutRate
    wide_scores: bool
    wide_values: bool

    arity = (3, 4)
    precision_fields = ("wide_scores", "wide_values")

    def infer(self, bounds: Bounds, inputs: Types) -> TensorType:
        queries, keys, values, *masks = (each.shape for each in inputs)
        expect_floats(inputs)
        expect(len(queries) == len(keys) >= 2 and queries[:-2] == keys[:-2], "its leading axes differ")
        expect(queries[-1] == keys[-1] and keys[:-1] == values[:-1], "its shapes do not match")
        scores = (*queries[:-1], keys[-2])
        expect(broadcast(scores, *masks) == scores, "its mask is larger than its scores")
        expect_tensor(bounds, scores)
        return TensorType("float32", (*queries[:-1], values[-1]))

    def cost(self, inputs: Types, output: TensorType) -> Cost:
        queries, keys, values = inputs[:3]
        count, (m, d), (n, e) = count_elements(queries.shape[:-2]), queries.shape[-2:], values.shape[-2:]
        scores = count * m * n
        parts = (
            product_cost(count, m, d, n, self.wide_scores, queries.needs_gradient + keys.needs_gradient),
            product_cost(count, m, n, e, self.wide_values, 1 + values.needs_gradient),
            pass_over(scores, 5, scores + queries.elements + keys.elements + values.elements),
        )
        return Cost(*(sum(column) for column in zip(*parts, strict=True)))

    def forward(self, call: Call, inputs: Arrays) -> Array:
        backend, (queries, keys, values, *masks) = call.backend, inputs
        scores = backend.matmul(queries, keys.mT, self.wide_scores)
        scores *= self.scale
        for mask in masks:
            scores += mask
        shares = backend.softmax(scores)
        call.saved = queries, keys, values, shares, [mask.shape for mask in masks]
        return backend.matmul(call.drop_out(shares, self.rate), values, self.wide_values)

    def backward(self, call: Call, gradient: Array) -> Arrays:
        backend, needs, (queries, keys, values, shares, mask_shapes) = call.backend, call.needs, call.saved
        results = [None, None, None, None]
        if needs[2]:
            results[2] = backend.matmul(call.drop_out(shares, self.rate).mT, gradient, self.wide_values)
        if not (needs[0] or needs[1] or any(needs[3:])):
            return results
        of_shares = call.drop_out(backend.matmul(gradient, values.mT, self.wide_values), self.rate)
        of_scores = backend.softmax_gradient(shares, of_shares)
        if needs[0]:
            results[0] = backend.matmul(of_scores, keys, self.wide_scores) * self.scale
        if needs[1]:
            results[1] = backend.matmul(of_scores.mT, queries, self.wide_scores) * self.scale
        if any(needs[3:]):
            results[3] = sum_to_shape(backend, of_scores, mask_shapes[0])
        return results
