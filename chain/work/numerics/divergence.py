"""The ways in which training blows up. Every back end finds the same one at the same iteration."""

# No operand, weight or activation may be larger. Sums of products then stay far inside float32.
VALUE_LIMIT = float(1 << 20)
# Targets are standardised and an untrained classifier scores ln(classes), so sound losses are near 1.
LOSS_LIMIT = 1000.0
# In units of tau. One message drains one unit, so this is a backlog in iterations.
RESIDUAL_LIMIT = float(1 << 14)

OVERFLOW = "overflow"
LOSS_EXPLODED = "loss_exploded"
RESIDUAL_RUNAWAY = "residual_runaway"

_EXPLANATIONS = {
    OVERFLOW: "weights, activations or gradients grew past a million; lower the optimizer's learning_rate",
    LOSS_EXPLODED: f"the training loss rose above {LOSS_LIMIT:.0f}; lower the optimizer's learning_rate",
    RESIDUAL_RUNAWAY: (
        "updates piled up in the residual far faster than messages could carry them; "
        "raise tau (or use tau: auto), or lower the optimizer's learning_rate"
    ),
}
DIVERGENCE_CODES = tuple(_EXPLANATIONS)


class Diverged(Exception):  # noqa: N818
    """Raised when training blows up, to cut the iteration short.

    It never leaves the engine, which reports `code` in the iteration's result.
    """

    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.code = code


def explain_divergence(code: str) -> str:
    return f"training diverged: {_EXPLANATIONS.get(code, 'lower the learning_rate of the optimizer')}"
