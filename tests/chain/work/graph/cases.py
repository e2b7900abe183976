"""For each operation, a generator of a node's inputs and attributes, with what PyTorch does in its place.

A generator takes hypothesis's `draw`. An input is a shape, for random floats, or else an array.
"""

import math
import operator
from functools import partial
from typing import get_args

import numpy as np
import torch
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from torch.nn import functional as f

from chain.work import Sweep
from chain.work.graph.operations.elementwise import FunctionName

CASES = {}
EXTENTS = st.integers(1, 5)
# Sums and products change their ways at 16 and 32 terms.
WIDTHS = st.sampled_from([1, 2, 3, 16, 17, 40])
FLAGS = st.booleans()


def case(generator):
    CASES[generator.__name__.strip("_")] = generator
    return generator


def shapes(least=1, most=4):
    return arrays.array_shapes(min_dims=least, max_dims=most, max_side=4)


def rows(draw):
    return (*draw(shapes(0, 2)), draw(WIDTHS))


def broadcasting(draw, count):
    return draw(arrays.mutually_broadcastable_shapes(num_shapes=count, min_dims=1, max_dims=4, max_side=3))[0]


def integers(draw, shape, low=-9, high=9):
    return np.random.default_rng(draw(st.integers(0, 99))).integers(low, high + 1, shape).astype(np.int32)


def positive(draw, shape):
    return (integers(draw, shape, 2, 30) / 8).astype(np.float32)


def some(draw, options):
    """The optional inputs of a node, which may end early."""
    return options[: draw(st.integers(0, len(options)))]


# Sources and single elements


@case
def constant(draw):
    value = draw(st.sampled_from([True, -3, 0.25, -math.inf]))
    return [], {"value": value}, lambda: torch.tensor([value])


@case
def _range(draw):
    count = draw(EXTENTS)
    return [], {"count": count}, lambda: torch.arange(count)


for _kind, _function in {"add": torch.add, "subtract": torch.sub, "multiply": torch.mul}.items():
    CASES[_kind] = lambda draw, function=_function: (broadcasting(draw, 2), {}, function)


@case
def divide(draw):
    a, b = broadcasting(draw, 2)
    return [a, positive(draw, b)], {}, torch.div


@case
def floor_divide(draw):
    return [integers(draw, each) for each in broadcasting(draw, 2)], {}, lambda a, b: a // b.where(b != 0, 1)


@case
def compare(draw):
    relation = draw(st.sampled_from(["eq", "ne", "lt", "le"]))
    inputs = [integers(draw, each, 0, 2) for each in broadcasting(draw, 2)]
    return inputs, {"relation": relation}, getattr(operator, relation)


@case
def logic(draw):
    connective = draw(st.sampled_from(["and", "or"]))
    inputs = [integers(draw, each) > 0 for each in broadcasting(draw, 2)]
    return inputs, {"connective": connective}, getattr(torch, f"logical_{connective}")


@case
def where(draw):
    condition, a, b = broadcasting(draw, 3)
    return [integers(draw, condition) > 0, a, b], {}, torch.where


@case
def cast(draw):
    source, target, _ = draw(st.permutations(["float32", "int32", "bool"]))
    x = (integers(draw, draw(shapes())) / 4).astype(source)
    return [x], {"dtype": target}, lambda x: x.to(getattr(torch, target))


def function(draw, name):
    special = {"gelu": f.gelu, "gelu_tanh": partial(f.gelu, approximate="tanh"), "silu": f.silu}
    x = positive(draw, draw(shapes())) if name in ("log", "sqrt", "rsqrt") else draw(shapes())
    return [x], {"name": name}, special.get(name) or getattr(torch, name)


CASES |= {f"function {name}": partial(function, name=name) for name in get_args(FunctionName)}


@case
def dropout(draw):
    """`keep` is given to a function that asks for it, and is what the node's dropout makes of ones."""
    rate = draw(st.sampled_from([0.0, 0.25, 0.5]))
    return [draw(shapes())], {"rate": rate}, lambda x, *, keep: x * keep(x.shape)


@case
def stop_gradient(draw):
    return [draw(shapes())], {}, torch.detach


# Movement


@case
def reshape(draw):
    shape = draw(shapes())
    new = (*draw(st.permutations(shape)), 1)
    return [shape], {"shape": new}, lambda x: x.reshape(new)


@case
def permute(draw):
    shape = draw(shapes())
    order = tuple(draw(st.permutations(range(len(shape)))))
    return [shape], {"order": order}, lambda x: x.permute(order)


@case
def expand(draw):
    old, other = broadcasting(draw, 2)
    new = np.broadcast_shapes(old, other)
    return [old], {"shape": new}, lambda x: x.expand(new)


@case
def _slice(draw):
    shape, step = draw(shapes()), draw(st.integers(1, 3))
    axis = draw(st.integers(0, len(shape) - 1))
    places = range(draw(st.integers(0, shape[axis] - 1)), shape[axis], step)[: draw(EXTENTS)]
    attributes = {"axis": axis, "start": places[0], "count": len(places), "step": step}
    return [shape], attributes, lambda x: x.index_select(axis, torch.tensor(places))


@case
def concatenate(draw):
    before, after = draw(shapes(0, 2)), draw(shapes(0, 2))
    inputs = [(*before, extent, *after) for extent in draw(st.lists(EXTENTS, min_size=2, max_size=4))]
    return inputs, {"axis": len(before)}, lambda *parts: torch.cat(parts, len(before))


@case
def take(draw):
    shape, padding_row = draw(shapes(1, 3)), draw(st.sampled_from([None, 0]))

    def look_up(table, indices):
        found = f.embedding(indices.clamp(0, shape[0] - 1), table.reshape(shape[0], -1), padding_row)
        return found.reshape(indices.shape + shape[1:])

    return [shape, integers(draw, draw(shapes(1, 2)), -1, shape[0])], {"padding_row": padding_row}, look_up


@case
def gather(draw):
    shape = draw(shapes())
    indices = integers(draw, (*shape[:-1], draw(EXTENTS)), -1, shape[-1])
    return [shape, indices], {}, lambda x, indices: x.gather(-1, indices.clamp(0, shape[-1] - 1))


# Along the last axis


@case
def _sum(draw):
    x = rows(draw)
    return [integers(draw, x) if draw(FLAGS) else x], {}, lambda x: x.sum(-1, keepdim=True)


@case
def cumulative_sum(draw):
    return [integers(draw, rows(draw))], {}, lambda x: x.cumsum(-1)


@case
def argmax(draw):
    x = rows(draw)
    return [integers(draw, x) if draw(FLAGS) else x], {}, lambda x: x.argmax(-1, keepdim=True)


@case
def softmax(draw):
    return [rows(draw)], {}, lambda x: x.softmax(-1)


@case
def layer_norm(draw):
    x = rows(draw)
    return (
        [x, *some(draw, [x[-1:]] * 2)],
        {"epsilon": 0.01},
        lambda y, *more: f.layer_norm(y, x[-1:], *more, eps=0.01),
    )


@case
def rms_norm(draw):
    x = rows(draw)
    return (
        [x, *some(draw, [x[-1:]])],
        {"epsilon": 0.01},
        lambda y, *more: f.rms_norm(y, x[-1:], *more, eps=0.01),
    )


@case
def batch_norm(draw):
    def normalize(x, *others):
        mean, variance, weight, bias = others
        return ((x.movedim(1, -1) - mean) / (variance + 0.01).sqrt() * weight + bias).movedim(-1, 1)

    x = draw(shapes(2))
    return [x, x[1:2], positive(draw, x[1:2]), x[1:2], x[1:2]], {"epsilon": 0.01}, normalize


# Products


@case
def linear(draw):
    x, n, transposed = rows(draw), draw(WIDTHS), draw(FLAGS)
    inputs = [x, (x[-1], n) if transposed else (n, x[-1]), *some(draw, [(n,)])]
    attributes = {"wide": draw(FLAGS), "transposed": transposed}
    return inputs, attributes, lambda x, matrix, *bias: f.linear(x, matrix.T if transposed else matrix, *bias)


@case
def matmul(draw):
    leading, m, k, n = draw(shapes(0, 2)), draw(WIDTHS), draw(WIDTHS), draw(WIDTHS)
    return [(*leading, m, k), (*leading, k, n)], {"wide": draw(FLAGS)}, torch.matmul


@case
def attention(draw):
    def attend(queries, keys, values, mask=0, *, keep):
        shares = (queries @ keys.mT * 0.3 + mask).softmax(-1)
        return shares * keep(shares.shape) @ values

    leading, (m, n, d, e) = draw(shapes(0, 2)), (draw(WIDTHS) for _ in range(4))
    mask = draw(st.sampled_from([(n,), (m, n), (*leading, 1, n)]))
    attributes = {"scale": 0.3, "rate": draw(st.sampled_from([0.0, 0.25]))}
    attributes |= {"wide_scores": draw(FLAGS), "wide_values": draw(FLAGS)}
    return [(*leading, m, d), (*leading, n, d), (*leading, n, e), *some(draw, [mask])], attributes, attend


# Windows


class Window:
    def __init__(self, draw, channels):
        steps, margins = st.integers(1, 3), st.integers(0, 2)
        sweeps = st.just(Sweep()) | st.builds(Sweep, steps, steps, steps, margins, margins)
        self.down, self.across = both = draw(sweeps), draw(sweeps)
        self.attributes = {"down": self.down, "across": self.across}
        self.size = self.down.size, self.across.size
        self.moves = {name: [getattr(each, name) for each in both] for name in ("stride", "dilation")}
        extents = [(each.size - 1) * each.dilation + draw(EXTENTS) for each in both]
        self.image = draw(steps), channels, *extents

    def pad(self, x, fill=0.0):
        return f.pad(
            x, (self.across.before, self.across.after, self.down.before, self.down.after), value=fill
        )

    def convolve(self, x, filters):
        return f.conv2d(self.pad(x), filters, groups=x.shape[1] // filters.shape[1], **self.moves)


@case
def max_pool(draw):
    window = Window(draw, draw(EXTENTS))
    return (
        [window.image],
        window.attributes,
        lambda x: f.max_pool2d(window.pad(x, -math.inf), window.size, **window.moves),
    )


@case
def sum_pool(draw):
    window = Window(draw, draw(EXTENTS))
    ones = torch.ones(window.image[1], 1, *window.size, dtype=torch.float64)
    return [window.image], window.attributes, lambda x: window.convolve(x, ones)


@case
def convolution(draw):
    groups, depth, count = (draw(st.integers(1, 3)) for _ in range(3))
    window = Window(draw, groups * depth)
    attributes = {**window.attributes, "groups": groups, "wide": draw(FLAGS)}
    return [window.image, (groups * count, depth, *window.size)], attributes, window.convolve


@case
def depthwise_convolution(draw):
    window = Window(draw, draw(EXTENTS))
    return [window.image, (window.image[1], 1, *window.size)], window.attributes, window.convolve
