"""Rules for recurrent layers. A graph has no loops, so each step of the sequence gets nodes of its own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pouw_ray.models.lowering.rules.activations import dropout
from pouw_ray.models.lowering.rules.layers import linear
from pouw_ray.models.lowering.rules.registry import Site, rule
from pouw_ray.models.lowering.rules.shapes import concatenate
from pouw_ray.models.lowering.values import UnsupportedError, Value

# The hidden state, and for an LSTM the cell's state too. Each is [1, rows, size].
State = list[Value]
# From the input's and the hidden state's products with their matrices, and the old state, to the new state.
Cell = Callable[[Value, Value, State], State]


def _gates(x: Value, count: int) -> list[Value]:
    size: Any = x.shape[-1]
    return [x.slice(-1, place * size // count, size // count) for place in range(count)]


def _plain_cell(activation: str, of_input: Value, of_hidden: Value, state: State) -> State:
    return [(of_input + of_hidden).function(activation)]


def _gru_cell(of_input: Value, of_hidden: Value, state: State) -> State:
    reset, update, _ = _gates((of_input + of_hidden).function("sigmoid"), 3)
    new = (_gates(of_input, 3)[2] + reset * _gates(of_hidden, 3)[2]).function("tanh")
    return [new + update * (state[0] - new)]


def _lstm_cell(of_input: Value, of_hidden: Value, state: State) -> State:
    total = of_input + of_hidden
    admit, keep, _, emit = _gates(total.function("sigmoid"), 4)
    cell = keep * state[1] + admit * _gates(total, 4)[2].function("tanh")
    return [emit * cell.function("tanh"), cell]


def _run_direction(
    site: Site, cell: Cell, x: Value, state: State, weights: Sequence[Value], steps: range
) -> tuple[Value, State]:
    """`weights` are two matrices, perhaps their biases, and perhaps a projection of the hidden state."""
    biases = weights[2:4] if len(weights) >= 4 else (None, None)
    of_inputs, outputs = linear(site, x, weights[0], biases[0]), {}
    for step in steps:
        state = cell(of_inputs.slice(0, step, 1), linear(site, state[0], weights[1], biases[1]), state)
        if len(weights) % 2:
            state[0] = linear(site, state[0], weights[-1])
        outputs[step] = state[0]
    return concatenate(site, [outputs[step] for step in sorted(steps)], 0), state


def _run_layers(
    cell: Cell, site: Site, x: Value, first: Value | State, weights: Sequence[Value], *settings: Any
) -> list[Value]:
    _, layers, rate, is_training, is_bidirectional, has_rows_first = settings
    x = x.swap(0, 1) if has_rows_first else x
    if not isinstance(x.shape[0], int):
        raise UnsupportedError("over a length that varies with the batch")
    directions = [range(x.shape[0]), range(x.shape[0])[::-1]][: 1 + is_bidirectional]
    share, last_states = len(weights) // (layers * len(directions)), list[State]()
    for layer in range(layers):
        x, outputs = dropout(site, x, rate if layer else 0, is_training), []
        for steps in directions:
            place = len(last_states)
            state = [each.slice(0, place, 1) for each in ([first] if isinstance(first, Value) else first)]
            output, state = _run_direction(site, cell, x, state, weights[place * share :][:share], steps)
            outputs.append(output)
            last_states.append(state)
        x = concatenate(site, outputs, -1)
    states = [concatenate(site, each, 0) for each in zip(*last_states, strict=True)]
    return [x.swap(0, 1) if has_rows_first else x, *states]


rule("rnn_tanh.input")(partial(_run_layers, partial(_plain_cell, "tanh")))
rule("rnn_relu.input")(partial(_run_layers, partial(_plain_cell, "relu")))
rule("gru.input")(partial(_run_layers, _gru_cell))
rule("lstm.input")(partial(_run_layers, _lstm_cell))
