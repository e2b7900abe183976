"""The two kinds of delivered model, and reading whichever a result holds."""

from dataclasses import dataclass
from pathlib import Path

from chain.task.spec.definition import TaskDefinition
from chain.work import Model, ReadWeight, Rows, evaluate, make_base_model
from pouw_ray.data import Layout
from pouw_ray.models.model_file import MODEL_FILE_NAME, encode_model_file, read_model_file
from pouw_ray.pretrained.tuned import TunedModel, read_tuned_model


@dataclass(frozen=True)
class LayerListModel:
    """A layer list's delivered model, with its data's layout."""

    model: Model
    layout: Layout

    def encode(self) -> bytes:
        return encode_model_file(self.model, self.layout)


DeliveredModel = LayerListModel | TunedModel


def read_delivered(folder: Path) -> DeliveredModel:
    path = folder / MODEL_FILE_NAME
    return read_tuned_model(path) or LayerListModel(*read_model_file(path))


def measure_base_model(
    definition: TaskDefinition, model: Model, test: Rows, read: ReadWeight
) -> dict[str, float]:
    """The task's metrics for a graph before its training, in the evaluators' own arithmetic."""
    metrics = evaluate(
        make_base_model(model.config, model.scaling, read), test, None, read, definition.metrics
    )
    return {name: metrics[name] for name in definition.metrics}
