"""From PyTorch's symbolic sizes, which are SymPy expressions, to a graph's polynomials."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils._sympy.functions import FloorDiv, Max, Min

from chain.work import Polynomial, Size
from pouw_ray.models.lowering.builder import GraphBuilder
from pouw_ray.models.lowering.values import UnsupportedError

_NOT_POLYNOMIAL = "with a size that is not a sum of multiples of the rows and the length"


class SizeReader:
    """`symbols` says which of PyTorch's symbols is the rows, and which the length."""

    def __init__(self, symbols: dict[Any, Polynomial], builder: GraphBuilder) -> None:
        self._symbols, self._bounds = symbols, builder.bounds

    def read(self, size: Any) -> Size:
        if isinstance(size, int):
            return size
        expression = size.node.expr
        if not expression.free_symbols <= self._symbols.keys():
            raise UnsupportedError("with a size or a number that depends on the data")
        if not isinstance(size, torch.SymInt):
            raise UnsupportedError(_NOT_POLYNOMIAL)
        if expression.has(FloorDiv, Min, Max):
            expression = expression.replace(lambda each: isinstance(each, FloorDiv | Min | Max), self._settle)
        return self._to_polynomial(expression)

    def _settle(self, expression: Any) -> Any:
        """A quotient, minimum or maximum as something plainer, if that is the same in every batch."""
        if isinstance(expression, FloorDiv):
            # The length of arange(0, n * step, step) comes as ((n + 1) * step - 1) // step.
            quotient = ((expression.args[0] + 1) / expression.args[1]).cancel()
            return quotient - 1 if quotient.is_integer else expression
        sign = 1 if isinstance(expression, Max) else -1
        for each in expression.args:
            leads = (self._to_polynomial((each - other) * sign) for other in expression.args)
            if all(self._bounds.least(lead) >= 0 for lead in leads):
                return each
        return expression

    def _to_polynomial(self, expression: Any) -> Size:
        polynomial = expression.as_poly(*self._symbols)
        if polynomial is None or not all(each.is_Integer for each in polynomial.coeffs()):
            raise UnsupportedError(_NOT_POLYNOMIAL)
        return sum(self._term(powers, int(factor)) for powers, factor in polynomial.terms())

    def _term(self, powers: Sequence[int], factor: Size) -> Size:
        for symbol, power in zip(self._symbols.values(), powers, strict=True):
            for _ in range(power):
                factor = factor * symbol
        return factor
