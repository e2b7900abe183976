"""Learning-rate schedules, each of which gives a multiplier for an epoch.

Every vote in the tally must move a weight equally far, so the learning rate itself cannot change. A schedule
scales what enters the residual instead.
"""

import math
from typing import Annotated

from msgspec import Meta

from chain.codec import Record
from chain.work.numerics.functions import cosine, power


class Constant(Record, frozen=True, tag="constant"):
    """The schedule that leaves the learning rate as it is."""

    def multiplier(self, epoch: int, epochs: int, within: float = 0.0) -> float:
        return 1.0


class StepDecay(Record, frozen=True, tag="step"):
    """The schedule that multiplies the learning rate by `factor` after every `every` epochs."""

    every: Annotated[int, Meta(ge=1, lt=1 << 32)] = 10
    factor: Annotated[float, Meta(gt=0, le=1)] = 0.1

    def multiplier(self, epoch: int, epochs: int, within: float = 0.0) -> float:
        return power(self.factor, max(epoch, 0) // self.every)


class Cosine(Record, frozen=True, tag="cosine"):
    """The schedule that follows half a cosine wave, from 1 in epoch 0 to `floor` after the last epoch."""

    floor: Annotated[float, Meta(ge=0, le=1)] = 0.0

    def multiplier(self, epoch: int, epochs: int, within: float = 0.0) -> float:
        progress = min(epoch / max(epochs, 1), 1.0)
        return self.floor + (1.0 - self.floor) * (1.0 + cosine(math.pi * progress)) / 2


class WarmupLinear(Record, frozen=True, tag="warmup_linear"):
    """The schedule that rises from 0 over the first `warmup` of training, and falls to 0 at its end.

    It alone changes with every step: `within` is the share of the epoch that has passed.
    """

    warmup: Annotated[float, Meta(ge=0, le=0.99)] = 0.06

    def multiplier(self, epoch: int, epochs: int, within: float = 0.0) -> float:
        progress = min((epoch + within) / max(epochs, 1), 1.0)
        return progress / self.warmup if progress < self.warmup else (1.0 - progress) / (1.0 - self.warmup)


RateSchedule = Constant | StepDecay | Cosine | WarmupLinear
# Those that a layer list may use.
SCHEDULES: dict[str, type[RateSchedule]] = {"constant": Constant, "step": StepDecay, "cosine": Cosine}


class SeveralSteps(Record, frozen=True, tag="several_steps"):
    """The schedule of a layer list whose iteration takes several optimiser steps before it sends a message.

    A small model's message costs more than its step. `step_rows` stands here because a stored config cannot
    gain a field.
    """

    rate: RateSchedule
    step_rows: Annotated[int, Meta(ge=1, le=1 << 16)]

    def multiplier(self, epoch: int, epochs: int, within: float = 0.0) -> float:
        return self.rate.multiplier(epoch, epochs, within)
