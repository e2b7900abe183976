import pytest

from pouw_ray.data import Dataset
from pouw_ray.errors import InputError


def read(cells, **options):
    cells = [str(cell) for cell in cells]
    return Dataset.from_arrays([[row] for row in range(len(cells))], cells, **options)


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
        (["+", "-"], ("+", "-")),
        (["TRUE", "false", "True"], ("false", "TRUE")),
        ([0.5, 1.5] * 10, None),
        (range(12), None),
        (list(range(25, 46)) * 10, None),
        (list(range(100)) * 2, None),
    ],
)
def test_classes_are_told_from_quantities(cells, labels):
    assert read(cells).layout.labels == labels


def test_spellings_of_one_number_are_one_class():
    assert read(["1.0", "02", "1", "2"]).rows.targets.tolist() == [0, 1, 0, 1]


def test_the_kind_can_be_stated():
    assert read([3, 4] * 5, kind="regression").layout.labels is None
    assert read([0.5, 1.5], kind="classification").layout.labels == ("0.5", "1.5")
    assert read(["no", "No"], kind="classification").layout.labels == ("No", "no")


@pytest.mark.parametrize(("cells", "gap"), [(["a", "b"], ""), ([0, 1], "NA"), ([0.5, 1.5], "-")])
def test_rows_without_a_target_are_left_out_and_stated(cells, gap):
    dataset = read([cells[0], gap, cells[1]])
    assert (dataset.rows.features.tolist(), len(dataset)) == ([[0], [2]], 2)
    assert f"left out 1 row whose target is missing ('{gap}')" in dataset.notes


def test_a_target_may_have_a_unit():
    assert read(["$1,200.50", "$7"]).rows.targets.tolist() == [1200.5, 7]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["", "NA"], "is empty"),
        ([0.5, 1.5, "unknown"], "row 3, .*'unknown' is not a number.*--missing"),
        (["1.5 kg", "2.5 kg", "300 g"], "row 3, .*'300 g' is not a number like the other"),
        ([0.5, 1e39], "row 2, .* is not a number"),
        (["2024-01-01", "2024-01-02"], "look like names or dates"),
        (["a", "a"], "nothing to learn"),
        ([f"id{row}" for row in range(30)], "look like names or dates, not classes"),
    ],
)
def test_doubtful_targets_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


def test_spellings_of_one_word_are_one_class_and_stated():
    dataset = read(["Yes", "no", "yes", "yes", "no."])
    assert (dataset.layout.labels, dataset.rows.targets.tolist()) == (("no", "yes"), [1, 0, 1, 1, 0])
    assert "'Yes' counts as the class 'yes'" in dataset.notes[0]


def test_a_class_may_look_missing():
    assert "give --keep NA" in read(["NA", "EU", "AP"]).notes[0]
    assert read(["NA", "EU", "AP"], keep="NA").layout.labels == ("AP", "EU", "NA")


def test_a_last_zero_may_tell_two_classes_apart():
    assert read(["3.1", "3.10", "3.2"], kind="classification").rows.targets.tolist() == [0, 1, 2]
