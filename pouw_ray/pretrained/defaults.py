"""Every choice that a fine-tuning task leaves out. docs/fine-tuning.md lists them for users."""

import math

# Adapters. Each trained weight is in a miner's state, its evidence and its hashes, so few is fast.
MOST_TRAINED_IN_FULL = 2_000_000
# A user's module may have random weights, which adapters cannot make up for.
MOST_TRAINED_IN_FULL_OF_A_MODULE = 16_000_000
LORA_RANK = 16
LORA_ALPHA_PER_RANK = 1.0

# Adam's usual long memory would add to the delay with which miners hear of each other's steps.
BETA1, BETA2 = 0.7, 0.98
WEIGHT_DECAY = 0.01
WARMUP = 0.06
MAX_GRADIENT_NORM = 1.0

# A step has this many rows, and is halved while it would take longer or hold more than this.
STEP_ROWS, FEWEST_STEP_ROWS = 32, 4
STEP_SECONDS = 4.0
STEP_BYTES = 1 << 30
# The pilot that chooses each product's precision.
PILOT_ROWS, PILOT_TRIALS, PILOT_SECONDS = 8, 24, 12.0
# Of one core, in the unit of `GraphCosts`.
OPERATIONS_PER_SECOND = 1.2e11

_SMALL_MODEL = 50_000_000
# How far one step of Adam may move a logit by way of the head.
_LOGIT_STEP = 0.8
_LEAST_HEAD_RATE, _USUAL_HEAD_RATE, _MOST_HEAD_RATE = 5e-4, 5e-3, 5e-2
_ITERATION_SECONDS = 4.0
_ITERATIONS_PER_MINER_AND_EPOCH = 16
_STEPS_PER_MINER_AND_EPOCH = 2_000


def choose_rate(weight_count: int, has_adapters: bool, is_language_model: bool) -> float:
    """AdamW's, for a published model. Larger models take smaller steps."""
    is_small = weight_count < _SMALL_MODEL
    if has_adapters:
        return 1.5e-3 if is_small and not is_language_model else 1e-3
    return 2e-4 if is_small else 5e-5


def choose_head_rate(input_sum: float) -> float:
    """AdamW's, for a head whose inputs' magnitudes add up to `input_sum`.

    Adam moves each weight by about the rate, and so a logit by the rate times that sum. The sum differs
    thirtyfold between models. One digit is kept, so that machines agree on it.
    """
    rate = _LOGIT_STEP / input_sum if input_sum > 0 else _USUAL_HEAD_RATE
    return float(f"{min(max(rate, _LEAST_HEAD_RATE), _MOST_HEAD_RATE):.0e}")


def choose_module_rate(trained_count: int) -> float:
    """AdamW's, for a user's module. It must also suit one that starts from random weights."""
    return 3e-3 if trained_count < 100_000 else 1e-3


def choose_epochs(epoch_steps: int, step_seconds: float, is_language_model: bool, is_module: bool) -> int:
    """Enough for some hundreds of steps, or thousands for a module, within five minutes of one core."""
    steps, fewest, most = (2_000, 3, 60) if is_module else (150, 1, 3) if is_language_model else (500, 2, 10)
    steps = min(steps, math.ceil(300 / step_seconds))
    return min(max(math.ceil(steps / epoch_steps), fewest), most)


def choose_miners(epoch_steps: int, available: int) -> int:
    """Miners' steps add up, which costs accuracy unless the task is long."""
    return max(2, min(epoch_steps // _STEPS_PER_MINER_AND_EPOCH, 4, available))


def choose_staleness(trained_count: int) -> int:
    """The most steps that a miner keeps to itself, in an iteration and again in its residual.

    Fewer give a better model and larger messages. Those of a few million weights are small either way.
    """
    return 2 if trained_count <= MOST_TRAINED_IN_FULL else 4


def choose_batches_per_iteration(epoch_steps: int, step_seconds: float, miners: int, staleness: int) -> int:
    """More batches mean fewer messages and hashes, but miners hear of each other's steps later."""
    by_data = epoch_steps // (miners * _ITERATIONS_PER_MINER_AND_EPOCH)
    return max(1, min(staleness, by_data, int(_ITERATION_SECONDS / step_seconds)))


def choose_tau(steps_per_miner: float, batches_per_iteration: int, staleness: int) -> float:
    """In steps of Adam. Up to tau of them are never sent, which a short run cannot spare.

    An iteration moves a weight by tau at most, so tau keeps up with the batches in one.
    """
    return float(max(batches_per_iteration, min(staleness, steps_per_miner // 50)))
