"""Choosing the engine for a task."""

from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import ReadWeight
from chain.work.model.graph_runner import read_no_weight
from chain.work.model.scaling import Scaling
from chain.work.training.engine import Engine
from chain.work.training.graph_engine import GraphEngine
from chain.work.training.layer_engine import LayerEngine


def open_engine(
    config: TrainingConfig,
    scaling: Scaling,
    seed: bytes,
    backend: Backend | None = None,
    read_weight: ReadWeight = read_no_weight,
) -> Engine:
    if config.graph_model:
        return GraphEngine(config, config.graph_model, scaling, seed, backend, read_weight)
    return LayerEngine(config, scaling, seed, backend)
