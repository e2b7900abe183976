"""What a version admits never grows, or a new release would accept a task that an old one found malformed.

If a pinned set here has grown, give the addition a new version: see "Adding to them" in docs/graphs.md.
"""

import pytest
from msgspec import inspect as types
from msgspec.structs import replace

from chain.codec import encode
from chain.errors import Invalid, Reason
from chain.task.spec.definition import TaskDefinition
from chain.work import (
    OPERATIONS,
    AdamW,
    Graph,
    GraphModel,
    TrainingConfig,
    WarmupLinear,
    WeightGroup,
    check_graph,
)
from chain.work.graph import checking
from chain.work.graph.operations.base import Operation
from tests.chain.work.graph.examples import GRAPHS

GRAPH_1 = """
add argmax attention batch_norm cast compare concatenate constant convolution cumulative_sum
depthwise_convolution divide dropout expand floor_divide function gather layer_norm linear logic matmul
max_pool multiply permute range reshape rms_norm slice softmax stop_gradient subtract sum sum_pool take where
GraphInput.dtype=float32 GraphInput.dtype=int32 GraphInput.dtype=uint8 GraphWeight.dtype=float32
GraphWeight.dtype=int32 cast.dtype=bool cast.dtype=float32 cast.dtype=int32 compare.relation=eq
compare.relation=le compare.relation=lt compare.relation=ne function.name=cos function.name=erf
function.name=exp function.name=gelu function.name=gelu_tanh function.name=log function.name=relu
function.name=rsqrt function.name=sigmoid function.name=silu function.name=sin function.name=sqrt
function.name=tanh logic.connective=and logic.connective=or
"""
# Of arithmetics 1 and 2 together. A later choice may join these once `check_definition` refuses it in both.
TASK_CHOICES = """
adagrad adam adamw avg_pool batch_norm constant conv2d cosine dense dropout flatten graph holdout k_fold
leaky_relu max_pool relu rmsprop sgd sigmoid step tanh warmup_linear DataDeclaration.element=float32
DataDeclaration.element=int32 DataDeclaration.element=uint8 TaskDefinition.assignment=consistent_hashing
TaskDefinition.assignment=interleaved TaskDefinition.hardware=any TaskDefinition.hardware=cpu
TaskDefinition.hardware=gpu TaskDefinition.metrics=accuracy TaskDefinition.metrics=f1
TaskDefinition.metrics=loss TaskDefinition.metrics=mae TaskDefinition.metrics=rmse
TaskDefinition.safeguards=reed_solomon TaskDefinition.safeguards=replicas TrainingConfig.initializer=he
TrainingConfig.initializer=xavier TrainingConfig.loss=binary_cross_entropy TrainingConfig.loss=cross_entropy
TrainingConfig.loss=mean_squared_error TrainingConfig.loss=next_token TrainingConfig.precision=high
TrainingConfig.precision=standard
"""


def list_choices(kind):
    """Every tag within a type, and every value of a Literal as "field=value", with the record that has it."""
    if isinstance(kind, types.StructType):
        yield from [(kind.cls, kind.tag, {})] if kind.tag else []
        for field in kind.fields:
            for owner, word, attributes in list_choices(field.type):
                if owner:
                    yield owner, word, attributes
                else:
                    yield kind.cls, f"{kind.tag or kind.cls.__name__}.{field.name}={word}", {field.name: word}
    elif isinstance(kind, types.LiteralType):
        yield from ((None, value, {}) for value in kind.values)
    elif isinstance(kind, types.Type):
        for name in kind.__struct_fields__:
            yield from list_choices(getattr(kind, name))
    elif isinstance(kind, tuple):
        for each in kind:
            yield from list_choices(each)


def find_first_version(record, attributes):
    if not issubclass(record, Operation):
        return 1
    return record(**dict.fromkeys(record.__struct_fields__) | attributes).first_version()


def list_first_choices(root):
    choices = list_choices(types.type_info(root))
    return {word for record, word, attributes in choices if find_first_version(record, attributes) == 1}


def test_version_1_of_the_format_keeps_its_operations_and_their_choices():
    assert list_first_choices(Graph) == set(GRAPH_1.split())


def test_a_task_keeps_its_choices():
    # The first rules refuse these, by `admits_definition`.
    later = {"full_assurance", "full_assurance.storage=replicas", "full_assurance.storage=reed_solomon"}
    later |= {
        "quantile_bins",
        "several_steps",
        "weighted",
        "weighted.name=cross_entropy",
        "weighted.name=binary_cross_entropy",
    }
    later |= {
        "TaskDefinition.metrics=auc",
        "TaskDefinition.metrics=balanced_accuracy",
        "StopRule.patience=unlimited",
    }
    assert list_first_choices(TaskDefinition) == set(TASK_CHOICES.split()) | later


@pytest.fixture
def later_release(monkeypatch):
    """One that reads version 2 of the format, and in which `function` came with that version."""
    monkeypatch.setattr(checking, "GRAPH_VERSION", 2)
    monkeypatch.setattr(OPERATIONS["function"], "first_version", lambda node: 2)


def test_a_node_may_not_be_newer_than_its_graph(later_release):
    check_graph(replace(GRAPHS["perceptron"], version=2))
    with pytest.raises(Invalid, match=r"\(function\): version 1 of the format lacks it") as error:
        check_graph(GRAPHS["perceptron"])
    assert error.value.reason is Reason.BAD_GRAPH


def configure(graph):
    model = GraphModel(encode(graph), (WeightGroup(),), 1)
    (classes,) = model.output_shape(graph.input.shape)
    training = "cross_entropy", "he", AdamW(0.01), WarmupLinear(), 1.0, "standard"
    return TrainingConfig(graph.input.shape, classes, (model,), *training, arithmetic=2)


def test_arithmetic_2_admits_only_version_1(monkeypatch):
    monkeypatch.setattr(checking, "GRAPH_VERSION", 2)
    configure(GRAPHS["perceptron"]).check()
    with pytest.raises(Invalid, match="arithmetic 2 has no graphs of version 2"):
        configure(replace(GRAPHS["perceptron"], version=2)).check()
