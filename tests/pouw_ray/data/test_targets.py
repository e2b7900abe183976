import pytest

from pouw_ray.data.targets import Targets
from pouw_ray.errors import InputError


def targets(cells):
    return Targets([str(cell) for cell in cells], "file", lambda row: f"row {row}")


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["b", "a", "b"], ("a", "b")),
        ([10, 9, -1] * 2, ("-1", "9", "10")),
        (["1.0", "02", "1", "2"], ("1.0", "02")),
        (["a", "A", 7] * 2, ("7", "A", "a")),
        (["1", "2", "3+"] * 2, ("1", "2", "3+")),
        (["caf\u00e9", "cafe\u0301", "tea"], ("caf\u00e9", "tea")),
        (list(range(100)) * 10, tuple(map(str, range(100)))),
        ([0.5, 1.5] * 10, None),
        (range(12), None),
        (list(range(25, 46)) * 10, None),
        (list(range(100)) * 2, None),
    ],
)
def test_classes_are_told_from_quantities(cells, labels):
    assert targets(cells).find_labels(None) == labels


def test_spellings_of_one_number_are_one_class():
    assert targets(["1.0", "02", "1", "2"]).encode(("1.0", "02")).tolist() == [0, 1, 0, 1]


def test_the_kind_can_be_stated():
    assert targets([3, 4] * 5).find_labels("regression") is None
    assert targets([0.5, 1.5]).find_labels("classification") == ("0.5", "1.5")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["a", "b", ""], "row 2: in the target, the value is missing"),
        ([0, 1, "NA"], "row 2: in the target, the value is missing"),
        ([1, "2,5"], "row 1: in the target, '2,5' is not a plain number"),
        (["$5", "$7"], "row 0: .* not a plain number"),
        ([0.5, 1.5, "unknown"], "row 2: the target 'unknown' is not a number"),
        ([0.5, 1e39], "row 1: .* below 3e38"),
        (["yes", "no", "Yes", "yes"], "row 2: the classes 'Yes' and 'yes' look alike"),
        (["low", "high", "low."], "look alike"),
        (["a", "a"], "nothing to learn"),
        ([f"id{row}" for row in range(30)], "look like names, not classes"),
    ],
)
def test_doubtful_targets_are_refused(cells, message):
    column = targets(cells)
    with pytest.raises(InputError, match=message):
        column.encode(column.find_labels(None))
