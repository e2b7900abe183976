import numpy as np
import pytest

from pouw_ray.data import Dataset, read_features
from pouw_ray.data.column_types import MAX_CATEGORIES, TOO_CLOSE
from pouw_ray.data.layout import ColumnEncoding
from pouw_ray.errors import InputError

ROWS = 30
NAN = float("nan")
DATES = "dates or times; --dates makes features of them"
USE_A_MODEL = "to learn from text, name a pretrained model with --model"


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
        ("comment", [f"word{n} and more" for n in range(ROWS)], f"names or free text; {USE_A_MODEL}"),
        ("day", ["2024-01-02", "2024-03-04 10:00:00"], DATES),
        ("day", ["01/02/2024", "3 Feb 2024", ""], DATES),
        ("seen", range(1_700_000_000, 1_700_000_000 + ROWS), DATES),
        ("seen", range(20240101, 20240129), DATES),
        (
            "serial",
            range(10**14, 10**14 + 1000 * ROWS, 1000),
            f"{TOO_CLOSE}; subtract their common part first",
        ),
        ("seat", [f"{n}{'ABCDEF'[n % 6]}" for n in range(ROWS)], f"names or free text; {USE_A_MODEL}"),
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
        (
            "style",
            ["1Story", "2Story", "1.5Fin", "SLvl"],
            {},
            ColumnEncoding(("1.5fin", "1story", "2story", "slvl")),
        ),
        (
            "stay",
            ["1 year", "2 years"] * 14 + ["3+ years"],
            {},
            ColumnEncoding(("1 year", "2 years", "3+ years")),
        ),
        ("area", ["00412", "55102"], {}, ColumnEncoding(("00412", "55102"))),
        ("month", ["01", "07", "12"], {}, ColumnEncoding()),
        ("part", ["3.1", "3.10", "2.50"], {"categorical": "part"}, ColumnEncoding(("2.5", "3.1", "3.10"))),
        ("land", ["NA", "EU", ""], {"keep": "NA"}, ColumnEncoding(("", "eu", "na"))),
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


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (range(ROWS), "counts the rows"),
        ([45300, 45390], "dates"),
        ([f"{7 * n:05}" for n in range(ROWS)], "--categorical"),
    ],
)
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


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$2,498", "$13,000"], [2498, 13000]),
        (["2,498", "950"], [2498, 950]),
        ([" $-   ", " $1.50 ", " $(2.00)", "3"], [0, 1.5, -2, 3]),
        (["USD 100.50", "USD -3", "7 USD"], [100.5, -3, 7]),
        (["Rs. 1,20,000", "Rs. 5.5"], [120000, 5.5]),
        (["1,5 €", "-   €"], [1.5, 0]),
        (["1 year", "2 years", "3 Years"], [1, 2, 3]),
        (["1 kilometre", "2.5 kilometres"], [1, 2.5]),
        (["50%", "0", "25 %"], [0.5, 0, 0.25]),
    ],
)
def test_numbers_are_read_as_their_owner_means_them(table, reread, cells, values):
    dataset = reread(table("a", cells))
    assert dataset.rows.features.shape == (ROWS, 2)
    assert dataset.rows.features[: len(cells), 0].tolist() == values


@pytest.mark.parametrize(
    ("trained", "asked", "meant"),
    [
        (["10%", "45%"], "12", 0.12),
        (["10%", "45%"], "0.12", 0.12),
        (["0.2%", "0.9%"], "0.5", 0.005),
        (["120%", "300%"], "1.5", 1.5),
    ],
)
def test_a_percentage_without_its_sign_is_read_like_the_training_rows(
    table, write, caplog, trained, asked, meant
):
    layout = Dataset.read(table("rate", trained)).layout
    assert read_features(write(f"rate,x\n{asked},0\n"), layout)[0, 0] == pytest.approx(meant)
    assert "column 'rate': the model was trained in %" in caplog.text


def test_a_code_is_found_after_a_spreadsheet_took_its_zeros(table, write):
    layout = Dataset.read(table("area", ["00412", "55102"])).layout
    assert read_features(write("area,x\n412,0\n"), layout).tolist() == [[1, 0, 0]]


def test_a_long_table_is_judged_as_a_short_one_is(write):
    rows = (f"u{n};name {n};t{n % 3};{'NA' if n % 9 else n};${n:,};{n / 7}\n" for n in range(12_000))
    dataset = Dataset.read(write("id;name;town;rare;fee;y\n" + "".join(rows)))
    assert (dataset.layout.columns, dataset.layout.labels) == (("town", "rare", "fee"), None)
    assert dataset.rows.features[11_997].tolist() == [1, 0, 0, 11_997, 11_997]


def test_an_id_in_the_last_column_is_not_the_target(write):
    rows = "".join(f"{n / 2},{n % 2},{100 + n}\n" for n in range(ROWS))
    assert Dataset.read(write(f"a,y,id\n{rows}")).layout.target == "y"
