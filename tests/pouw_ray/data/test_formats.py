import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from pouw_ray.data import Dataset, read_features
from pouw_ray.errors import InputError

COLUMNS = {
    "size": [1.234, None, 3.0, 4.125],
    "day": [datetime.datetime(2024, 1, day) for day in range(1, 5)],
    "town": ["a", "b", None, "a"],
    "ok": [True, False, True, None],
    "count": [1, 2, None, 4],
    "y": [0, 1, 1, 0],
}
ROWS = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]
CSV = "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in ROWS)
IMAGES, LABELS = np.arange(24, dtype=np.uint8).reshape(4, 2, 3), np.array([7, 3, 3, 7])


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def as_xlsx(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def as_parquet(columns):
    return saved(lambda stream: parquet.write_table(pa.table(columns), stream, row_group_size=3))


def as_npz(**arrays):
    return saved(lambda stream: np.savez_compressed(stream, **arrays))


def as_zip(name, content, others=()):
    def save(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            for each in (name, *others):
                archive.writestr(each, content)

    return saved(save)


ARFF = """% A comment
@RELATION crates
@attribute size REAL
@attribute day date
@attribute 'town' {a, 'b'}
@attribute ok {True,False}
@attribute count integer
@attribute y {0,1}
@data
1.234,'2024-01-01 00:00:00',a,True,1,0 % it's the first
?, "2024-01-02 00:00:00", 'b', False, 2, 1
3,2024-01-03,?,True,?,1
4.125,2024-01-04,a,?,4,0
"""
FILES = {
    "arff": ARFF,
    "zip": as_zip("set/data.csv", CSV, ["README.txt", "__MACOSX/set/._data.csv", "set/data.names"]),
    "zip of a workbook": as_zip("data.xlsx", as_xlsx(data=ROWS)),
    "xlsx with a footnote": as_xlsx(data=[*ROWS, [], ["Source: made up"]]),
    "parquet with a named index": saved(pd.DataFrame(COLUMNS, pd.Index([5, 3, 9, 1], name="n")).to_parquet),
    "json lines": pd.DataFrame(COLUMNS).to_json(orient="records", lines=True, date_format="iso"),
    **{
        f"json as {form}": pd.DataFrame(COLUMNS).to_json(orient=form, date_format="iso", indent=1)
        for form in ("records", "columns", "index", "split")
    },
    "xlsx": as_xlsx(data=ROWS),
    "xlsx with a title and notes": as_xlsx(notes=[["Read me"]], data=[["ColumnSurvey"], [], *ROWS]),
    "parquet": as_parquet(COLUMNS),
    "parquet with an index": saved(pd.DataFrame(COLUMNS, index=[5, 3, 9, 1]).to_parquet),
}
LIMITED = ["xlsx", "parquet", "arff", "zip", "json lines"]
FRAMES = {
    "pandas": pd.DataFrame(COLUMNS),
    "nullable": pd.DataFrame(COLUMNS).convert_dtypes(),
    "arrow": pa.table(COLUMNS),
}


def assert_same(dataset, expected):
    for name in ("labels", "columns", "target", "encodings"):
        assert getattr(dataset.layout, name) == getattr(expected.layout, name)
    np.testing.assert_array_equal(dataset.rows.features, expected.rows.features, strict=True)
    np.testing.assert_array_equal(dataset.rows.targets, expected.rows.targets, strict=True)


@pytest.mark.parametrize("form", FILES)
def test_every_format_gives_what_csv_does(write, reread, form):
    assert_same(reread(write(FILES[form])), Dataset.read(write(CSV)))


@pytest.mark.parametrize("form", FRAMES)
def test_every_frame_gives_what_csv_does(write, form):
    expected = Dataset.read(write(CSV))
    assert_same(Dataset.from_frame(FRAMES[form]), expected)
    np.testing.assert_array_equal(read_features(FRAMES[form], expected.layout), expected.rows.features)


def test_a_frame_and_a_series_are_arrays_too():
    frame = FRAMES["nullable"]
    dataset = Dataset.from_arrays(frame.drop(columns="y"), frame["y"])
    np.testing.assert_array_equal(dataset.rows.features, Dataset.from_frame(frame).rows.features)
    assert (dataset.layout.columns[0], dataset.layout.labels) == ("size", ("0", "1"))


def test_a_frame_may_declare_its_categories():
    frame = pd.DataFrame({"zip": pd.Categorical([10, 20, 10]), "y": [0.5, 1, 2]})
    assert Dataset.from_frame(frame).layout.encodings[0].categories == ("10", "20")


def test_a_sheet_must_be_chosen_among_tables(write, reread):
    path = write(as_xlsx(old=ROWS[:4], new=ROWS))
    with pytest.raises(InputError, match="sheets 'old', 'new'; choose one with --sheet"):
        Dataset.read(path)
    with pytest.raises(InputError, match="no sheet 'newer'"):
        Dataset.read(path, sheet="newer")
    assert [len(reread(path, sheet=sheet)) for sheet in ("NEW", 2)] == [4, 3]


def test_a_workbook_s_own_numbers_never_group_thousands(write):
    path = write(as_xlsx(data=[["a", "b", "y"], [1.234, "2,5", 0], [5.678, "3,5", 1]]))
    with pytest.raises(InputError, match="both decimal points"):
        Dataset.read(path)
    assert Dataset.read(path, decimal=",").rows.features[0].tolist() == pytest.approx([1.234, 2.5])


def test_nested_values_are_refused_unless_ignored(write):
    path = write(as_parquet({"tags": [[1], [2], [], [3]], **COLUMNS}))
    with pytest.raises(InputError, match="column 'tags'.*--ignore"):
        Dataset.read(path)
    assert len(Dataset.read(path, ignore="tags")) == 4


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"arr_0": IMAGES, "arr_1": LABELS}, {}),
        ({"X": IMAGES, "y": LABELS[:, None], "weights": LABELS * 2}, {}),
        ({"x": IMAGES, "coarse": LABELS * 2, "fine": LABELS}, {"target": "Fine"}),
        (
            {"x_train": IMAGES, "y_train": LABELS, "x_test": IMAGES[:2], "y_test": LABELS[:2]},
            {"sheet": "x_train"},
        ),
    ],
)
def test_npz_arrays_are_found(write, reread, arrays, options):
    path = write(as_npz(**arrays))
    for option in options:
        with pytest.raises(InputError, match=f"--{option}"):
            Dataset.read(path)
    dataset = reread(path, **options)
    assert (dataset.layout.labels, dataset.rows.features[:, 0].tolist()) == (("3", "7"), IMAGES.tolist())


def test_npz_vectors_are_columns(write, reread):
    dataset = reread(write(as_npz(a=LABELS, town=np.array(list("abab")), y=LABELS / 2)))
    assert dataset.summary == "4 rows, 2 features; regression of 'y'"


def test_npy_takes_a_file_of_labels(write, reread):
    images, labels = (saved(lambda stream, each=each: np.save(stream, each)) for each in (IMAGES, LABELS))
    assert reread(write(images), labels=write(labels, "y")).rows.targets.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_npz(x=IMAGES, y=LABELS.astype(object)), "holds Python objects"),
        (as_zip("x.npy", b"\x93NUMPY\x01\x00junk"), "damaged NumPy file"),
        (as_zip("xl/workbook.xml", b"junk"), "damaged workbook"),
        (as_zip("README.md", CSV), "no table in it"),
        (as_zip("a.zip", as_zip("a.csv", CSV)), "archive within an archive"),
        ("@relation a\n@attribute x numeric\n", "ARFF without @data"),
        (ARFF + "1,2\n3,4\n", "line 14: 2 cells"),
        ("1 1:2.5\n0 2:1\n1 1:x\n", "line 3: this is not libsvm"),
        (FILES["xlsx"][:-30], "damaged or incomplete ZIP"),
        (FILES["parquet"][:-30], "damaged Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        Dataset.read(write(content))


@pytest.mark.parametrize("content", [CSV, *map(FILES.get, LIMITED)], ids=["csv", *LIMITED])
@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 3), ("MAX_COLUMNS", 5), ("MAX_VALUES", 23)])
def test_limits_hold_in_every_format(write, monkeypatch, content, limit, value):
    monkeypatch.setattr(f"pouw_ray.data.limits.{limit}", value)
    with pytest.raises(InputError, match=f"more than the limit of {value} "):
        Dataset.read(write(content))


def test_indicators_count_towards_the_limit(write, monkeypatch):
    monkeypatch.setattr("pouw_ray.data.limits.MAX_VALUES", 24)
    with pytest.raises(InputError, match="with a column for each category, has more than"):
        Dataset.read(write(CSV))


@pytest.mark.parametrize(
    "content", [FILES["xlsx"], FILES["parquet"], as_npz(x=IMAGES)], ids=["xlsx", "pq", "npz"]
)
def test_the_unpacked_size_is_bounded(write, monkeypatch, content):
    monkeypatch.setattr("pouw_ray.data.limits.MAX_DATA_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        Dataset.read(write(content))


def test_an_endless_line_is_refused(write, monkeypatch):
    monkeypatch.setattr("pouw_ray.data.delimited.MAX_LINE_BYTES", 20)
    with pytest.raises(InputError, match="line longer than the limit"):
        Dataset.read(write(CSV))


def test_readers_are_loaded_only_for_their_formats(write):
    script = (
        "import sys; from pouw_ray.data import Dataset; Dataset.read(sys.argv[1]);"
        "print({'openpyxl', 'pandas', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, write(CSV)]) == b"{'pyarrow'}\n"


def test_a_file_must_be_chosen_among_an_archive_s_tables(write, reread):
    path = write(as_zip("train.csv", CSV, ["test.csv"]))
    with pytest.raises(InputError, match="'train.csv', 'test.csv'; choose one with --sheet"):
        Dataset.read(path)
    assert len(reread(path, sheet="train")) == 4


def test_a_merged_cell_counts_for_all_its_rows(write, reread):
    book = openpyxl.Workbook()
    for row in (
        ["Plots"],
        ["plot", "a", "b", "y"],
        ["n", 1, 2, 0],
        [None, 3, None, 1],
        ["s", 5, 6, 0],
        [None, 7, 8, 1],
    ):
        book.active.append(row)
    for cells in ("A1:D1", "A3:A4", "A5:A6", "B4:C4"):
        book.active.merge_cells(cells)
    features = reread(write(saved(book.save))).rows.features
    assert features.tolist() == [[1, 0, 1, 2], [1, 0, 3, 3], [0, 1, 5, 6], [0, 1, 7, 8]]


def test_a_workbook_s_percentages_are_known_as_such(write, reread):
    book = openpyxl.Workbook()
    for row in (["rate", "y"], [0.1, 0], [0.4, 1]):
        book.active.append(row)
    book.active["A2"].number_format = "0%"
    layout = reread(write(saved(book.save))).layout
    assert read_features(write("rate\n25%\n25\n"), layout).tolist() == [[0.25], [0.25]]


def test_libsvm_has_its_target_first_and_leaves_out_zeros(write, reread):
    dataset = reread(write("+1 1:2.5 3:1 # first\n-1 qid:4 2:-1e1\n+1\n", "a.txt"))
    assert (dataset.layout.labels, dataset.layout.target_position) == (("-1", "+1"), 0)
    assert dataset.rows.features.tolist() == [[2.5, 0, 1], [0, -10, 0], [0, 0, 0]]
    assert read_features(write("0 0:9 2:7"), dataset.layout).tolist() == [[0, 7, 0]]


def test_sparse_arff_leaves_out_zeros_and_first_values(write, reread):
    head = "@relation r\n@attribute a numeric\n@attribute b numeric\n@attribute y {no,'oh, yes'}\n@data\n"
    dataset = reread(write(head + "{0 1.5, 2 'oh, yes'}\n{1 2}\n{}\n"))
    assert dataset.rows.features.tolist() == [[1.5, 0], [0, 2], [0, 0]]
    assert (dataset.layout.labels, dataset.rows.targets.tolist()) == (("no", "oh, yes"), [1, 0, 0])


def test_json_may_nest_its_numbers_and_have_a_comment(write, reread):
    lines = (
        f'{{"size": {{"w": {n}, "h": 2}}, "comment": "no {n} is fine", "y": {n % 2}}}\n' for n in range(12)
    )
    assert reread(write("".join(lines))).layout.columns == ("size.w", "size.h")
