import numpy as np
import pytest

from pouw_ray.data import Dataset, read_features
from pouw_ray.data.column_types import MAX_CATEGORIES
from pouw_ray.data.layout import ColumnEncoding
from pouw_ray.errors import InputError

ROWS = 30
NAN = float("nan")


@pytest.fixture
def table(write):
    def table(name, cells, rows=ROWS):
        """The column under test, a plain feature and a target."""
        cells = list(cells)
        lines = (f'"{cells[row % len(cells)]}",{row % 7},{row % 2}\n' for row in range(rows))
        return write(f"{name},x,y\n" + "".join(lines))

    return table


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("PassengerId", range(100, 100 + ROWS), "identifiers"),
        ("order id", [f"A{7 * n}" for n in range(ROWS)], "identifiers"),
        ("comment", [f"word{n} and more" for n in range(ROWS)], "names or free text"),
        ("day", ["2024-01-02", "2024-03-04 10:00:00"], "dates or times"),
        ("day", ["01/02/2024", "3 Feb 2024", ""], "dates or times"),
        ("blank", ["", "NA"], "no values"),
        ("source", ["lab", "Lab"], "only one value"),
    ],
)
def test_a_column_that_teaches_nothing_is_left_out_and_stated(table, reread, name, cells, reason):
    dataset = reread(table(name, cells))
    assert dataset.layout.columns == ("x",)
    assert f"left out column '{name}': {reason}" in dataset.notes


@pytest.mark.parametrize(
    ("name", "cells", "options", "encoding"),
    [
        ("acid", range(0, 2 * ROWS, 2), {}, ColumnEncoding()),
        ("id", np.arange(ROWS) + 0.5, {}, ColumnEncoding()),
        ("store_id", [7, "7.0", 12], {}, ColumnEncoding(("12", "7"))),
        ("town", ["Köln", " KÖLN ", "bonn.", "?"], {}, ColumnEncoding(("", "bonn", "köln"))),
        ("children", [0, 1, 2, "3+"], {}, ColumnEncoding(("0", "1", "2", "3+"))),
        ("class", ["1st", "2nd", "3rd"], {}, ColumnEncoding(("1st", "2nd", "3rd"))),
        ("zip", [10115, 20095], {"categorical": "ZIP"}, ColumnEncoding(("10115", "20095"))),
        ("price", ["$1,200.50", "$3"], {}, ColumnEncoding(unit="$")),
    ],
)
def test_a_column_gets_its_encoding(table, reread, name, cells, options, encoding):
    assert reread(table(name, cells), **options).layout.column_encodings[0] == encoding


def test_categories_become_indicators(table):
    dataset = Dataset.read(table("town", ["b", "", "a"]))
    assert "read as categories: column 'town'" in dataset.notes
    assert dataset.rows.features[:3].tolist() == [[0, 0, 1, 0], [1, 0, 0, 1], [0, 1, 0, 2]]


def test_only_the_commonest_categories_are_kept(table):
    common = [f"t{n}" for n in range(MAX_CATEGORIES)]
    dataset = Dataset.read(table("town", ["a rare one", *common * 3], rows=1 + 3 * MAX_CATEGORIES))
    assert dataset.layout.encodings[0].categories == tuple(sorted(common))
    assert np.isnan(dataset.rows.features[0, :-1]).all()
    assert "keeps its 64 commonest categories" in dataset.notes[0]


@pytest.mark.parametrize(
    ("gap", "missing"),
    [("", ()), ("n/a", ()), ("-", ()), ("#DIV/0!", ()), ("-999.0", [-999]), ("Unknown", "unknown")],
)
def test_a_missing_number_is_nan_in_training_and_in_predictions(table, reread, gap, missing):
    path = table("a", [1.5, gap, 3])
    dataset = reread(path, missing=missing)
    np.testing.assert_array_equal(dataset.rows.features[:3, 0], [1.5, NAN, 3])
    np.testing.assert_array_equal(read_features(path, dataset.layout), dataset.rows.features)


@pytest.mark.parametrize(("cells", "note"), [(range(ROWS), "counts the rows"), ([45300, 45390], "dates")])
def test_doubtful_numbers_are_kept_with_a_note(table, cells, note):
    dataset = Dataset.read(table("t", cells))
    assert dataset.layout.columns == ("t", "x")
    assert note in dataset.notes[0]


def test_any_column_can_be_ignored(table, reread):
    path = table("x", [1.5, "dirty", 2.5, 3.5])
    assert reread(path, ignore=[1]).rows.features[:3].tolist() == [[0], [1], [2]]


def test_the_default_target_is_the_last_column_that_is_not_ignored(table):
    assert Dataset.read(table("a", [1, 5]), ignore="y").layout.target == "x"


def test_a_table_needs_a_feature(table):
    with pytest.raises(InputError, match="no column to learn from.*'no values'"):
        Dataset.read(table("a", [""]), ignore="x")


def test_an_unseen_category_counts_as_missing_and_is_reported(table, write, caplog):
    layout = Dataset.read(table("town", ["a", "b"])).layout
    features = read_features(write("x,Town\n5,B\n6,c\n7,\n"), layout)
    np.testing.assert_array_equal(features, [[0, 1, 5], [NAN, NAN, 6], [NAN, NAN, 7]])
    assert "no category for 'c'," in caplog.text


def test_predictions_refuse_another_unit(table, write):
    layout = Dataset.read(table("mass", ["5 kg", "7 kg"])).layout
    assert read_features(write("mass,x\n2 kg,0\n3,0\n"), layout)[:, 0].tolist() == [2, 3]
    with pytest.raises(InputError, match="line 2, column 'mass': '200 g' has another unit"):
        read_features(write("mass,x\n200 g,0\n"), layout)
