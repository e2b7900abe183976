from fractions import Fraction

import pytest
from msgspec.structs import replace

from chain.params import LOCAL
from chain.task.spec.selection import (
    MAX_DRAW,
    Preferences,
    compute_rank,
    compute_squared_similarity,
    describe_task,
    is_selected,
)
from chain.work import Dense
from tests.chain.task.scribe import make_assignment


@pytest.mark.parametrize(
    ("hardware", "inputs", "described"),
    [
        ("any", 998, Preferences((0, 0), (15, 1))),
        ("cpu", 998, Preferences((15, 1), (15, 1))),
        ("gpu", 999, Preferences((1, 15), (1, 15))),
    ],
)
def test_a_task_states_its_hardware_and_is_large_from_a_million_parameters(hardware, inputs, described):
    definition = make_assignment().definition
    config = replace(definition.config, input_shape=(inputs,), classes=1_000, layers=(Dense(1_000),))
    assert describe_task(replace(definition, config=config, hardware=hardware)) == described


@pytest.mark.parametrize(
    ("ticket", "task", "squared_cosine"),
    [
        (Preferences(), Preferences((15, 1)), 1),
        (Preferences((1, 0)), Preferences((0, 0), (15, 1)), 1),
        (Preferences((1, 0)), Preferences((3, 4), (15, 1)), Fraction(9, 25)),
        (Preferences((2, 0), (0, 3)), Preferences((3, 4), (4, 3)), Fraction(15 * 15, 13 * 50)),
    ],
)
def test_similarity_is_the_cosine_over_the_facets_that_both_state(ticket, task, squared_cosine):
    assert compute_squared_similarity(ticket, task) == squared_cosine


@pytest.mark.parametrize(("round_number", "bar"), [(0, Fraction(3, 10)), (2, Fraction(3, 40))])
def test_a_ticket_is_selected_from_the_bar_up_and_each_round_halves_the_bar(round_number, bar):
    """The draw is a third of its range, and the weight is 90%."""
    assert is_selected(LOCAL, bar**2, MAX_DRAW // 3, round_number)
    assert not is_selected(LOCAL, bar**2, MAX_DRAW // 3 + 1, round_number)


def test_a_ticket_half_as_similar_ranks_like_a_draw_twice_as_high():
    assert compute_rank(Fraction(1, 4), bytes([3])) == compute_rank(Fraction(1), bytes([6])) == 36
    assert compute_rank(Fraction(0), bytes([1])) == MAX_DRAW
