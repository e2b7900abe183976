"""The executor: forward through a model's steps, recording a tape, and backward along the tape.

Every model runs here. `GraphExecutor` takes its steps from a `Graph`, and `model/lowering.py` makes those of
a layer list. Values are numbered as in a graph: the features, then the weights, then each step's output.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, Reason, require
from chain.work.backends import Backend
from chain.work.graph.checking import check_graph
from chain.work.graph.format import Graph, GraphInput, GraphWeight
from chain.work.graph.operations.base import Arrays, Call, Operation, PassContext
from chain.work.graph.plan import plan_graph
from chain.work.numerics.arrays import Array
from chain.work.numerics.quantized import Factors

# From a weight's hash to its bytes, in any buffer. The executor never writes to it.
ReadWeight = Callable[[bytes], Any]


class Differentiable(Protocol):
    """What the executor asks of an operation. `Operation` says what the two passes may do.

    `backward` gives each input its *share* of gradient, as an array. For a value that nothing else reads, two
    unfinished forms save a pass over memory:

    - `Factors`, the operands of a product, which whoever receives them multiplies out;
    - for a weight, a function that writes the share into the array that it is given.
    """

    def forward(self, call: Call, inputs: Arrays) -> Array: ...

    def backward(self, call: Call, gradient: Array) -> Arrays: ...


class Step(NamedTuple):
    """An operation in its place in a model."""

    operation: Differentiable
    # The numbers of the values that it reads, and of those among them that no later step reads.
    inputs: tuple[int, ...]
    last_reads: Sequence[int]
    # Tells its randomness from that of the other steps.
    noise_index: int
    # For each input, whether it needs a gradient, and its number if it is a frozen weight.
    needs: tuple[bool, ...]
    frozen: tuple[int | None, ...]


# The steps whose outputs need a gradient, in the order in which they ran, each with its output's number.
Tape = list[tuple[int, Step, Call]]


class Executor:
    """A model's trained weights on one back end, and the two passes over them.

    `weights` is one flat float32 vector, which the caller may write to between passes, and `gradient` has the
    same layout. A layer list's steps may raise `Diverged`. A graph's give values that are not finite instead:
    overflow gives the same infinities everywhere, and the caller looks for them in the results.
    """

    def __init__(self, backend: Backend, shapes: Sequence[tuple[int, ...] | None]) -> None:
        """`shapes` has each weight's in order, or None for a frozen one, which `run` must be given."""
        count = sum(math.prod(shape) for shape in shapes if shape is not None)
        self.backend = backend
        self.weights, self.gradient = backend.zeros((count,), "float32"), backend.zeros((count,), "float32")
        # Views of the two vectors, by the number of the value.
        self.trained: dict[int, Array] = {}
        self._gradients: dict[int, Array] = {}
        self._weight_count, start = len(shapes), 0
        for value, shape in enumerate(shapes, 1):
            if shape is not None:
                span = slice(start, start := start + math.prod(shape))
                self.trained[value] = self.weights[span].reshape(shape)
                self._gradients[value] = self.gradient[span].reshape(shape)
        self._weight_values = [self.trained.get(value) for value in range(1, 1 + len(shapes))]

    def run(
        self, steps: Sequence[Step], context: PassContext, features: Array, given: Mapping[int, Array]
    ) -> tuple[Array, Tape]:
        """The last step's output, and the tape for `backward`, which in inference is empty.

        `given` has the frozen weights, and any trained ones that the steps take in another form.
        """
        values = [features, *self._weight_values]
        for value, weight in given.items():
            values[value] = weight
        tape: Tape = []
        is_training = context.noise_key is not None
        for step in steps:
            operation, inputs, last_reads, noise_index, needs, frozen = step
            call = Call(context, noise_index, needs if is_training else (False,) * len(needs), frozen)
            if True in call.needs:
                tape.append((len(values), step, call))
            values.append(operation.forward(call, [values[each] for each in inputs]))
            for each in last_reads:
                values[each] = None
        return values[-1], tape

    def backward(self, tape: Tape, output_gradient: Array, leaves_factors: bool = False) -> list[Factors]:
        """Fills `gradient`, and uses the tape up, so that what a step saved is freed once it is done.

        Float addition depends on its order, so the order is part of the format: a value's shares of gradient
        add up from its last reader to its first, and within one reader from the first input to the last.

        With `leaves_factors`, weights' shares that come as factors are not multiplied out into `gradient`.
        They are returned, in the order of their steps.
        """
        if not tape:
            raise ValueError("the tape is from inference, or has been used")
        gradients, unwritten, left = {tape[-1][0]: output_gradient}, dict(self._gradients), []
        while tape:
            output, step, call = tape.pop()
            shares = step.operation.backward(call, gradients.pop(output))
            for value, is_needed, share in zip(step.inputs, call.needs, shares, strict=False):
                if not is_needed:
                    continue
                if value > self._weight_count:
                    gradients[value] = gradients[value] + share if value in gradients else share
                elif value not in unwritten:
                    self._gradients[value] += share.reshape(self._gradients[value].shape)
                elif leaves_factors and isinstance(share, tuple):
                    left.append(share)
                    del unwritten[value]
                else:
                    self._write(share, unwritten.pop(value))
        for gradient in unwritten.values():
            gradient[...] = 0.0
        return left[::-1]

    def _write(self, share: Any, out: Array) -> None:
        if callable(share):
            share(out)
        elif isinstance(share, tuple):
            self.backend.product(share[0], share[1], out=out)
        else:
            out[...] = share.reshape(out.shape)


class GraphExecutor(Executor):
    """The executor of a `Graph`. It checks the graph, and starts from the weights that the graph names."""

    def __init__(self, graph: Graph, read_weight: ReadWeight, backend: Backend) -> None:
        self.graph, self.costs, self._steps = graph, check_graph(graph), _list_steps(graph)
        super().__init__(backend, [each.shape if each.is_trained else None for each in graph.weights])
        self._frozen: dict[int, Array] = {}
        self._cache: dict[tuple[int, object], Any] = {}
        for value, weight in enumerate(graph.weights, 1):
            values = backend.upload(read_values(weight, read_weight))
            if weight.is_trained:
                self.trained[value][...] = values
            else:
                self._frozen[value] = values

    def with_nodes(self, nodes: tuple[Operation, ...]) -> Self:
        """An executor of other nodes, which shares this one's weights and gradient."""
        other = copy.copy(self)
        other.graph = Graph(self.graph.version, self.graph.input, self.graph.weights, nodes)
        other.costs, other._steps = check_graph(other.graph), _list_steps(other.graph)
        return other

    @np.errstate(all="ignore")
    def forward(self, features: NDArray[Any], noise_key: bytes | None) -> tuple[Array, Tape]:
        """The output, and the tape for `backward`. Without a key it is inference: no dropout, and no tape."""
        rows, length = _measure(self.graph.input, features)
        context = PassContext(self.backend, rows, length, noise_key, self._cache)
        entered = self.backend.upload(features.astype(self.graph.input.tensor_type.dtype, copy=False))
        return self.run(self._steps, context, entered, self._frozen)

    @np.errstate(all="ignore")
    def backward(self, tape: Tape, output_gradient: Array, leaves_factors: bool = False) -> list[Factors]:
        return super().backward(tape, output_gradient, leaves_factors)


def read_no_weight(weight_hash: bytes) -> bytes:
    """The `ReadWeight` of a caller who has no weights, which is enough for a layer list."""
    raise KeyError(weight_hash)


def read_values(weight: GraphWeight, read_weight: ReadWeight) -> NDArray[Any]:
    """A weight's values, checked against its hash. They are a view of the buffer, if that is aligned."""
    data = np.frombuffer(read_weight(weight.hash), np.uint8)
    is_right = len(data) == 4 * weight.count and hash_bulk(data.data) == weight.hash
    require(
        is_right, Reason.WRONG_WEIGHT, f"the bytes of weight {weight.hash.hex()[:16]} do not match the graph"
    )
    values = data.view(np.dtype(weight.dtype).newbyteorder("<")).reshape(weight.shape)
    return np.require(values, weight.dtype, ["ALIGNED"])


def _list_steps(graph: Graph) -> list[Step]:
    types, last_reads = plan_graph(graph)
    frozen = {value for value, weight in enumerate(graph.weights, 1) if not weight.is_trained}
    return [
        Step(
            node,
            node.inputs,
            last_reads[value - graph.first_node],
            value,
            tuple(types[value].needs_gradient and types[each].needs_gradient for each in node.inputs),
            tuple(each if each in frozen else None for each in node.inputs),
        )
        for value, node in enumerate(graph.nodes, graph.first_node)
    ]


def _measure(expected: GraphInput, features: NDArray[Any]) -> tuple[int, int]:
    """The batch's rows and length, which must be among those for which the graph was checked."""
    rows, *rest = features.shape or (0,)
    length = rest.pop() if expected.max_length and rest else 0
    fits = features.dtype == expected.dtype and tuple(rest) == expected.shape
    if not (fits and 1 <= rows <= expected.max_rows and expected.min_length <= length <= expected.max_length):
        detail = f"the features are {features.dtype} {list(features.shape)}, and the graph takes {expected}"
        raise Invalid(Reason.WRONG_BATCH, detail)
    return rows, length
