import gzip

import pytest

from pouw_ray.data import Dataset, Layout
from pouw_ray.errors import InputError

BODY = "1.5,2,rosé\n-3,4e1,red\n5,.25,rosé\n7,8,red\n"
CLEAN = "acid,sugar,colour\n" + BODY
FEATURES = [[1.5, 2], [-3, 40], [5, 0.25], [7, 8]]


def with_index(name):
    return "".join(f"{at - 1 if at else name},{line}" for at, line in enumerate(CLEAN.splitlines(True)))


SAME_TABLE = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "unnamed index": with_index(""),
    "index saved twice": with_index("Unnamed: 0"),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_data(write, form):
    dataset = Dataset.read(write(SAME_TABLE[form]))
    assert dataset.layout == Layout((2,), "float32", ("red", "rosé"), ("acid", "sugar"), "colour", 2)
    assert dataset.rows.features.tolist() == FEATURES
    assert dataset.rows.targets.tolist() == [1, 0, 1, 0]
    assert (dataset.rows.features.dtype, dataset.rows.targets.dtype) == ("float32", "int32")
    assert (len(dataset), dataset.labels_path) == (4, None)


def test_a_first_line_of_data_is_kept(write):
    dataset = Dataset.read(write(BODY))
    assert dataset.rows.features.tolist() == FEATURES
    assert (dataset.layout.columns, dataset.layout.target) == (None, None)


def test_columns_that_pandas_numbered_are_a_header(write):
    dataset = Dataset.read(write("0,1,2,3,4\n5,6,7,8,0\n9,8,7,6,1\n"))
    assert (len(dataset), dataset.layout.target) == (2, "4")


def test_naming_the_target_settles_a_header_of_numbers(write):
    path = write("2019,2020,colour\n" + BODY)
    with pytest.raises(InputError, match="line 1 may be a header.*--target"):
        Dataset.read(path)
    assert Dataset.read(path, "colour").layout.columns == ("2019", "2020")


@pytest.mark.parametrize(("header", "target"), [("y,a,b\n", "y"), ("y,a,b\n", " Y"), ("", "1")])
def test_the_target_may_be_any_column(write, header, target):
    dataset = Dataset.read(write(header + "0.5,1,2\n1.5,3,4\n"), target)
    assert dataset.rows.features.tolist() == [[1, 2], [3, 4]]
    assert dataset.rows.targets.tolist() == [0.5, 1.5]


def test_a_delimiter_inside_a_name_does_not_count(write):
    assert Dataset.read(write('"a;b",c,d\n' + BODY)).layout.columns == ("a;b", "c")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "a header but no rows"),
        ("Wines of 2024,,\n" + CLEAN, "remove any title"),
        ("Wines, 2024\n" + CLEAN, "line 1"),
        (CLEAN + "1,2\n", "line 6: 2 cells, but line 1 fills 3"),
        (CLEAN + "1,2,red,3\n", "line 6: 4 cells"),
        (CLEAN + '1,2,"red\n3,4,red\n', "line 6: this is not CSV"),
        (CLEAN + "1,,red\n", "line 6, column 'sugar': the value is missing"),
        (CLEAN + "1,NaN,red\n", "line 6, column 'sugar': the value is missing"),
        (CLEAN + "1e39,1,red\n", "line 6, column 'acid': .* above 3e38"),
        (CLEAN + "1,much,red\n", "line 6, column 'sugar': 'much' is not a number"),
        (CLEAN + CLEAN, "line 6, column 'acid': 'acid' is not a number"),
        (CLEAN + "10.5,50.25,Total\n", "line 6: 'Total' looks like a summary"),
        ("1,?,red\n" + BODY, "line 1, column 2: the value is missing"),
        ("1,2x,red\n" + BODY, "line 1, column 2: '2x' is not a number"),
        ("1,5;2,5;red\n3,5;4,5;red\n", "line 1, column 1: '1,5' is not a plain number"),
        ("a;b\n1.200;0\n950;1\n", "the dot in 1.200 may group thousands"),
        ("a,a,c\n" + BODY, "2 columns are called 'a'"),
        ("a,,c\n" + BODY, "a column has no name"),
        (b"PK\x03\x04rest", "is a ZIP archive"),
        (b"\x93NUMPY\x01", "is a NumPy file"),
    ],
)
def test_what_is_not_understood_is_refused_in_one_line(write, content, message):
    path = write(content)
    with pytest.raises(InputError, match=message) as refusal:
        Dataset.read(path)
    assert str(refusal.value).startswith(str(path))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "target", "message"),
    [
        (CLEAN, "color", "no column 'color'; did you mean 'colour'"),
        (CLEAN, "zzz", "choose from 'acid', 'sugar', 'colour'"),
        (BODY, "colour", "column number from 1 to 3"),
        (BODY, "4", "column number from 1 to 3"),
    ],
)
def test_an_unknown_target_gets_advice(write, content, target, message):
    with pytest.raises(InputError, match=message):
        Dataset.read(write(content), target)


def test_a_table_takes_no_file_of_labels(write):
    with pytest.raises(InputError, match="use --target instead of --labels"):
        Dataset.read(write(CLEAN), labels="labels")


def test_a_cell_cannot_drive_the_terminal(write):
    with pytest.raises(InputError) as refusal:
        Dataset.read(write(CLEAN + "\x1b[2J,1,red\n"))
    assert "\x1b" not in str(refusal.value)
