"""Training in exact arithmetic: the same iteration gives the same bits on any hardware.

A verifier proves a miner's work by repeating it and comparing hashes. Ordinary floating-point sums depend on
the order of their terms, so here every long sum adds integers, and everything else is one IEEE operation at a
time. docs/arithmetic.md has the rules. Start reading at `training/engine.py`, the paper's Algorithm 1.

- `numerics`: the exact building blocks, message maps, and a miner's state.
- `backends`: the kernels. `reference.py` defines them in NumPy, and the other back ends only go faster.
- `graph`: models as graphs of operations, and the executor, which runs every model forward and backward.
- `layers`: the operations of layer lists, which are the first arithmetic.
- `config`: what a task asks for: model, loss, optimiser and schedule.
- `model`: running a task's model over raw rows, and the finished model.
- `training`: the iteration, and the pilot run that chooses tau.

To add an operation, write one subclass of `Operation` in `graph/operations/`. docs/graphs.md has the steps.
"""

from chain.work.backends import Backend, report_backend, report_backends, retire_backend
from chain.work.config.optimizers import OPTIMIZERS, Adam, AdamW, Optimizer, Sgd
from chain.work.config.schedules import SCHEDULES, Constant, Cosine, RateSchedule, SeveralSteps, WarmupLinear
from chain.work.config.training_config import (
    EXTENDED_ARITHMETIC,
    GRAPH_ARITHMETIC,
    MAX_CLASS_WEIGHT,
    MAX_LAYERS,
    MAX_PARAMETERS,
    Initializer,
    LossName,
    Precision,
    TrainingConfig,
    WeightedLoss,
    metric_names,
)
from chain.work.graph.checking import MAX_GRAPH_BYTES, GraphCosts, check_graph
from chain.work.graph.executor import GraphExecutor, ReadWeight, read_no_weight
from chain.work.graph.format import GRAPH_VERSION, Graph, GraphInput, GraphWeight
from chain.work.graph.operations import OPERATIONS
from chain.work.graph.operations.base import DataType, Operation, TensorType
from chain.work.graph.operations.windows import Sweep
from chain.work.graph.plan import infer_type
from chain.work.graph.precision import PrecisionChoice, choose_precision
from chain.work.graph.sizes import LENGTH, ROWS, Polynomial, Shape, Size, count_elements
from chain.work.layers import (
    ACTIVATIONS,
    LAYERS,
    BatchNorm,
    Dense,
    Dropout,
    Flatten,
    GraphModel,
    Layer,
    QuantileBins,
    Relu,
    WeightGroup,
)
from chain.work.layers.bins import MAX_BINNED_COLUMNS, MAX_BINS
from chain.work.model.backend_choice import choose_backend, choose_backend_for, get_backend
from chain.work.model.constant_guess import score_constant_guess
from chain.work.model.inference import evaluate, evaluate_in_pieces, finish, make_base_model, predict
from chain.work.model.model import Model, build_torch_layers, named_tensors
from chain.work.model.row_checks import check_rows
from chain.work.model.scaling import Scaling, fit_scaling
from chain.work.numerics.divergence import RESIDUAL_LIMIT, explain_divergence
from chain.work.numerics.message_map import (
    ENTRY,
    POSITIVE,
    add_to_tally,
    check_message_map,
    pack_message_map,
    unpack_message_map,
)
from chain.work.numerics.metrics import LATER_METRICS, MetricName, higher_is_better
from chain.work.numerics.noise import random_uniform
from chain.work.numerics.rows import Rows, measure_lengths
from chain.work.numerics.state import MinerState, StateBytes, StateHashes, hash_tally
from chain.work.training.engine import Engine, IterationPosition, IterationResult, warm_up
from chain.work.training.opening import open_engine
from chain.work.training.pilot import PilotRun, choose_tau, run_pilot

__all__ = [
    "ACTIVATIONS",
    "ENTRY",
    "EXTENDED_ARITHMETIC",
    "GRAPH_ARITHMETIC",
    "GRAPH_VERSION",
    "LATER_METRICS",
    "LAYERS",
    "LENGTH",
    "MAX_BINNED_COLUMNS",
    "MAX_BINS",
    "MAX_CLASS_WEIGHT",
    "MAX_GRAPH_BYTES",
    "MAX_LAYERS",
    "MAX_PARAMETERS",
    "OPERATIONS",
    "OPTIMIZERS",
    "POSITIVE",
    "RESIDUAL_LIMIT",
    "ROWS",
    "SCHEDULES",
    "Adam",
    "AdamW",
    "Backend",
    "BatchNorm",
    "Constant",
    "Cosine",
    "DataType",
    "Dense",
    "Dropout",
    "Engine",
    "Flatten",
    "Graph",
    "GraphCosts",
    "GraphExecutor",
    "GraphInput",
    "GraphModel",
    "GraphWeight",
    "Initializer",
    "IterationPosition",
    "IterationResult",
    "Layer",
    "LossName",
    "MetricName",
    "MinerState",
    "Model",
    "Operation",
    "Optimizer",
    "PilotRun",
    "Polynomial",
    "Precision",
    "PrecisionChoice",
    "QuantileBins",
    "RateSchedule",
    "ReadWeight",
    "Relu",
    "Rows",
    "Scaling",
    "SeveralSteps",
    "Sgd",
    "Shape",
    "Size",
    "StateBytes",
    "StateHashes",
    "Sweep",
    "TensorType",
    "TrainingConfig",
    "WarmupLinear",
    "WeightGroup",
    "WeightedLoss",
    "add_to_tally",
    "build_torch_layers",
    "check_graph",
    "check_message_map",
    "check_rows",
    "choose_backend",
    "choose_backend_for",
    "choose_precision",
    "choose_tau",
    "count_elements",
    "evaluate",
    "evaluate_in_pieces",
    "explain_divergence",
    "finish",
    "fit_scaling",
    "get_backend",
    "hash_tally",
    "higher_is_better",
    "infer_type",
    "make_base_model",
    "measure_lengths",
    "metric_names",
    "named_tensors",
    "open_engine",
    "pack_message_map",
    "predict",
    "random_uniform",
    "read_no_weight",
    "report_backend",
    "report_backends",
    "retire_backend",
    "run_pilot",
    "score_constant_guess",
    "unpack_message_map",
    "warm_up",
]
