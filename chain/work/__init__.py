"""Training in exact arithmetic: the same iteration gives the same bits on any hardware."""

from chain.work.backends import Backend, report_backends
from chain.work.config.optimizers import OPTIMIZERS, Adam, Optimizer, Sgd
from chain.work.config.schedules import SCHEDULES, Constant, Cosine, RateSchedule
from chain.work.config.training_config import (
    MAX_LAYERS,
    Initializer,
    LossName,
    Precision,
    TrainingConfig,
    metric_names,
)
from chain.work.graph.checking import GraphCosts, check_graph
from chain.work.graph.executor import GraphExecutor, ReadWeight
from chain.work.graph.format import GRAPH_VERSION, Graph, GraphInput, GraphWeight
from chain.work.graph.operations import OPERATIONS
from chain.work.graph.operations.base import DataType, Operation, TensorType
from chain.work.graph.operations.windows import Sweep
from chain.work.graph.plan import infer_type
from chain.work.graph.precision import PrecisionChoice, choose_precision
from chain.work.graph.sizes import LENGTH, ROWS, Polynomial, Shape, Size, count_elements
from chain.work.layers import ACTIVATIONS, LAYERS, Dense, Flatten, Layer, Relu
from chain.work.model.backend_choice import choose_backend, choose_backend_for, get_backend
from chain.work.model.inference import evaluate, predict
from chain.work.model.model import Model, named_tensors
from chain.work.model.scaling import Scaling, fit_scaling
from chain.work.numerics.divergence import explain_divergence
from chain.work.numerics.message_map import (
    ENTRY,
    POSITIVE,
    add_to_tally,
    check_message_map,
    pack_message_map,
    unpack_message_map,
)
from chain.work.numerics.metrics import MetricName, higher_is_better
from chain.work.numerics.rows import Rows
from chain.work.numerics.state import MinerState, StateBytes, StateHashes
from chain.work.training.engine import Engine, IterationPosition, IterationResult, warm_up
from chain.work.training.pilot import choose_tau

__all__ = [
    "ACTIVATIONS",
    "ENTRY",
    "GRAPH_VERSION",
    "LAYERS",
    "LENGTH",
    "MAX_LAYERS",
    "OPERATIONS",
    "OPTIMIZERS",
    "POSITIVE",
    "ROWS",
    "SCHEDULES",
    "Adam",
    "Backend",
    "Constant",
    "Cosine",
    "DataType",
    "Dense",
    "Engine",
    "Flatten",
    "Graph",
    "GraphCosts",
    "GraphExecutor",
    "GraphInput",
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
    "Polynomial",
    "Precision",
    "PrecisionChoice",
    "RateSchedule",
    "ReadWeight",
    "Relu",
    "Rows",
    "Scaling",
    "Sgd",
    "Shape",
    "Size",
    "StateBytes",
    "StateHashes",
    "Sweep",
    "TensorType",
    "TrainingConfig",
    "add_to_tally",
    "check_graph",
    "check_message_map",
    "choose_backend",
    "choose_backend_for",
    "choose_precision",
    "choose_tau",
    "count_elements",
    "evaluate",
    "explain_divergence",
    "fit_scaling",
    "get_backend",
    "higher_is_better",
    "infer_type",
    "metric_names",
    "named_tensors",
    "pack_message_map",
    "predict",
    "report_backends",
    "unpack_message_map",
    "warm_up",
]
