import pytest
from msgspec.structs import replace

from actors.simulator.setting import ScenarioSetting, define_task
from chain.errors import Invalid
from chain.params import LOCAL
from chain.task.spec import definition as definitions
from chain.task.spec import time_limits
from chain.task.spec.assignment import count_nonces
from chain.task.spec.definition import Holdout, check_definition, count_scoring_operations
from chain.task.spec.time_limits import scale_time_limits
from tests.actors.simulator.transformer import with_transformer


@pytest.fixture
def definition():
    return with_transformer(ScenarioSetting()).definition


def test_a_layer_list_has_the_networks_own_limits():
    assert scale_time_limits(LOCAL, define_task()) is LOCAL


def test_a_slow_graph_gets_more_time_but_cannot_hold_blocks_back_for_long(definition, monkeypatch):
    monkeypatch.setattr(time_limits, "OPERATIONS_PER_MS", 100)
    limits, iteration_ms = scale_time_limits(LOCAL, definition), time_limits.estimate_iteration_ms(definition)
    assert limits.stall_timeout_ms > limits.audit_timeout_ms > limits.offline_ms > 8 * iteration_ms > 600_000
    assert limits.client_block_interval_ms == LOCAL.client_block_interval_ms + 90_000


def test_nonces_grow_with_a_graphs_operations_up_to_a_limit(definition):
    few, more, most = (count_nonces(LOCAL, replace(definition, batch_size=it)) for it in (64, 640, 1 << 20))
    assert 9 * few <= more < most == 8_192


def test_scoring_counts_a_whole_batch_and_fragment_however_small_the_fractions(definition):
    data = replace(definition.data, fragment_rows=128)
    tiny = replace(definition, data=data, batch_size=256, test_fraction_ppm=1, validation=Holdout(1))
    model = definition.config.graph_model
    for_64_rows = model.costs.inference_operations(64, model.max_length)
    assert count_scoring_operations(tiny) == (5 * for_64_rows, 3 * for_64_rows)


@pytest.mark.parametrize("limit", ["MAX_ITERATION_OPERATIONS", "MAX_SCORING_OPERATIONS"])
def test_a_task_whose_limits_would_be_too_long_is_refused(definition, monkeypatch, limit):
    check_definition(definition)
    monkeypatch.setattr(definitions, limit, 1_000)
    with pytest.raises(Invalid, match="would take too long"):
        check_definition(definition)
