"""Optimisers, with torch.optim's formulas and defaults. Each gives the direction that enters the residual.

`direction` gets the whole model's gradient, weight decay included; the optimiser's averages, which it updates
in place; and the number of this step, from 1. `average_count` says how many such averages an optimiser keeps
for each weight.
"""

import math
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

from chain.codec import Record
from chain.work.numerics.functions import power

if TYPE_CHECKING:
    from chain.work.backends.reference import Backend
    from chain.work.numerics.arrays import Array

LearningRate = Annotated[float, Meta(ge=1e-12, le=1e12)]
Decay = Annotated[float, Meta(ge=0, le=0.999999)]
Epsilon = Annotated[float, Meta(ge=1e-12, le=1)]
WeightDecay = Annotated[float, Meta(ge=0, le=1000)]


class Sgd(Record, frozen=True, tag="sgd"):
    """Stochastic gradient descent, with optional momentum."""

    learning_rate: LearningRate = 0.1
    momentum: Decay = 0.0
    weight_decay: WeightDecay = 0.0

    @property
    def average_count(self) -> int:
        return 1 if self.momentum else 0

    def direction(self, backend: "Backend", gradient: "Array", averages: "Array", step: int) -> "Array":
        if not self.momentum:
            return gradient
        backend.blend(averages[0], self.momentum, gradient, 1.0)
        return averages[0]


class Adam(Record, frozen=True, tag="adam"):
    """Adam. Weight decay is added to the gradient, as in `torch.optim.Adam` and unlike AdamW."""

    learning_rate: LearningRate = 0.001
    beta1: Decay = 0.9
    beta2: Decay = 0.999
    epsilon: Epsilon = 1e-8
    weight_decay: WeightDecay = 0.0

    @property
    def average_count(self) -> int:
        return 2

    def direction(self, backend: "Backend", gradient: "Array", averages: "Array", step: int) -> "Array":
        backend.blend(averages[0], self.beta1, gradient, 1.0 - self.beta1)
        backend.blend(averages[1], self.beta2, gradient * gradient, 1.0 - self.beta2)
        root = math.sqrt(1.0 - power(self.beta2, step))
        gain = root / (1.0 - power(self.beta1, step))
        return backend.divide_by_root(averages[0], gain, averages[1], self.epsilon * root)


class AdamW(Record, frozen=True, tag="adamw"):
    """Adam whose weight decay stays out of its averages. The engine adds the decay to the direction."""

    learning_rate: LearningRate = 0.001
    beta1: Decay = 0.9
    beta2: Decay = 0.999
    epsilon: Epsilon = 1e-8
    weight_decay: WeightDecay = 0.01

    @property
    def average_count(self) -> int:
        return 2

    def direction(self, backend: "Backend", gradient: "Array", averages: "Array", step: int) -> "Array":
        return backend.adam_direction(
            gradient, averages, step, self.beta1, self.beta2, self.epsilon, out=gradient
        )


class Adagrad(Record, frozen=True, tag="adagrad"):
    """Adagrad, which divides the gradient by the root of the sum of its squares so far."""

    learning_rate: LearningRate = 0.01
    epsilon: Epsilon = 1e-10
    weight_decay: WeightDecay = 0.0

    @property
    def average_count(self) -> int:
        return 1

    def direction(self, backend: "Backend", gradient: "Array", averages: "Array", step: int) -> "Array":
        backend.blend(averages[0], 1.0, gradient * gradient, 1.0)
        return backend.divide_by_root(gradient, 1.0, averages[0], self.epsilon)


class Rmsprop(Record, frozen=True, tag="rmsprop"):
    """RMSprop, which divides the gradient by the root of a moving average of its squares."""

    learning_rate: LearningRate = 0.01
    alpha: Decay = 0.99
    epsilon: Epsilon = 1e-8
    weight_decay: WeightDecay = 0.0

    @property
    def average_count(self) -> int:
        return 1

    def direction(self, backend: "Backend", gradient: "Array", averages: "Array", step: int) -> "Array":
        backend.blend(averages[0], self.alpha, gradient * gradient, 1.0 - self.alpha)
        return backend.divide_by_root(gradient, 1.0, averages[0], self.epsilon)


Optimizer = Sgd | Adam | Adagrad | Rmsprop | AdamW
# Those that a layer list may use.
OPTIMIZERS: dict[str, type[Optimizer]] = {"sgd": Sgd, "adam": Adam, "adagrad": Adagrad, "rmsprop": Rmsprop}
