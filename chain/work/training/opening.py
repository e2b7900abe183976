"""Choosing the engine for a task."""

from chain.work.backends import Backend
from chain.work.config.training_config import TrainingConfig
from chain.work.graph.executor import ReadWeight, read_no_weight
from chain.work.model.backend_choice import choose_backend
from chain.work.model.graph_runner import GraphRunner
from chain.work.model.layer_runner import LayerRunner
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
    config.check()
    scaling.check(config)
    backend = backend or choose_backend(config)
    if config.graph_model:
        return GraphEngine(GraphRunner(config, config.graph_model, scaling, backend, read_weight), seed)
    return LayerEngine(LayerRunner(config, scaling, backend), seed)
