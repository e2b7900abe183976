"""A back end for comparisons with PyTorch, in which a small mistake cannot pass for rounding."""

import numpy as np

from chain.work import Backend


class UnroundedBackend(Backend):
    """The reference, except that products are taken in float64."""

    def prepare_right(self, b, wide):
        return b

    def multiply(self, a, b, wide, bias, out):
        product = (a.astype(np.float64) @ b.astype(np.float64)).astype(np.float32)
        return product if bias is None else product + bias
